"""A site with a directory, one project that is named, and a rule for others."""

import secrets

from harness.gateways.oauth1 import query
from harness.gateways.oauth2 import get
from harness.servers.ldap import GROUPS, HPC, PEOPLE, SUFFIX, dn, entry, person
from harness.sites.dev import DevSite
from harness.sites.directory import Ldap
from harness.sites.resources import DATA
from harness.users.forms import sign_in

PROJECTS = f"ou=projects,{SUFFIX}"
RENEWABLE = "openid ssh offline_access"
CONFIG = f"""
[projects.tide]
group = "cn=tide,{GROUPS}"

[projects."proj-*"]
group = "cn=team-*,{GROUPS}"
base = "{PROJECTS}"
{DATA}
"""


def shared_account(name, below=PEOPLE, **attributes):
    """LDIF for an account with no password, no shell for people, and no group of the site's."""
    number = 500_000 + secrets.randbelow(1_000_000)
    usual = {"objectClass": ["account", "posixAccount", "shadowAccount"], "uid": name, "cn": name}
    usual |= {"uidNumber": number, "gidNumber": number, "homeDirectory": f"/home/{name}"}
    usual |= {"loginShell": "/usr/sbin/nologin", "shadowLastChange": 1}
    usual |= {"shadowMax": 1, "shadowInactive": 1}
    return entry(f"uid={name},{below}", **usual | attributes)


def group(name, *members):
    """LDIF. Such a group cannot be empty, so it also lists an entry that does not exist."""
    listed = [dn(each) for each in ("nobody", *members)]
    return entry(f"cn={name},{GROUPS}", objectClass="groupOfNames", cn=name, member=listed)


class Team:
    """A new project under the rule, with two new members."""

    def __init__(self, slapd):
        self.slapd, tag = slapd, secrets.token_hex(3)
        self.name, self.group = f"proj-{tag}", f"cn=team-{tag},{GROUPS}"
        self.dn = f"uid={self.name},{PROJECTS}"
        names = [f"ann{tag}", f"ben{tag}"]
        slapd.add(*map(person, names), self.account(), group(f"team-{tag}", *names))
        self.ann, self.ben = ((name, "correct horse") for name in names)

    def account(self):
        return shared_account(self.name, PROJECTS)

    def remove(self, member):
        self.slapd.change(self.group, "delete", "member", dn(member[0]))

    def grant(self, client, member, scope=RENEWABLE, **parameters):
        return client.grant(member, scope, run_as=self.name, **parameters)


def site_with_projects(folder, slapd, *flags, env=None, **settings):
    """alice and bob are the members of tide. `settings` are keys of `[issuer.ldap]`."""
    projects = entry(PROJECTS, objectClass="organizationalUnit", ou="projects")
    slapd.add(projects, shared_account("tide", shadowLastChange=[]), group("tide", "alice", "bob"))
    site = DevSite(folder, *flags, ldap=Ldap(slapd, group=HPC, **settings), env=env)
    site.config.write_text(site.config.read_text() + CONFIG)
    site.cli("resource", "rotate-key", "data", "--algorithm", "ES256")
    site.restart()
    return site


def refusal_of_request(client, scope=RENEWABLE, **parameters):
    """The error and its description, for a request that never reaches the page."""
    url = client.begin(scope, **parameters).removeprefix(client.site.oauth2_url)
    said = query(get(client.site, url).headers["Location"])
    return said["error"], said["error_description"]


def refusal_at_sign_in(client, user, project):
    """The page that a user gets in place of going back to the gateway."""
    answer = sign_in(client.site, client.begin(RENEWABLE, run_as=project), user)
    assert 400 <= answer.status_code < 500, answer.text
    return answer.text.replace("&#39;", "'")
