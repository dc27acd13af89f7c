"""Debian's 389 Directory Server, as `tests/389-lab` starts it."""

from harness.servers.ldap import GROUPS, PEOPLE, SERVICE, SUFFIX, LdapServer, dn

# What `dscreate` lets anyone read in the tree that it makes.
DEFAULT_RULES = {
    SUFFIX: ["dc", "ou", "description", "objectClass"],
    GROUPS: ["cn", "member", "memberUid", "gidNumber", "nsUniqueId"],
    PEOPLE: [
        *["nsUniqueId", "uid", "displayName", "loginShell", "uidNumber"],
        *["gidNumber", "gecos", "homeDirectory", "cn", "memberOf"],
        *["mail", "nsAccountLock"],
    ],
}
# What FreeIPA's own permissions let every account read.
FREEIPA_RULES = {
    SUFFIX: ["dc", "ou", "objectClass", "createTimestamp"],
    GROUPS: ["cn", "member", "memberUid", "gidNumber", "ipaUniqueID"],
    PEOPLE: [
        *["cn", "sn", "uid", "displayName", "gecos"],
        *["gidNumber", "homeDirectory", "loginShell", "uidNumber", "mail"],
        *[
            "memberOf",
            "ipaUniqueID",
            "krbPrincipalExpiration",
            "krbPasswordExpiration",
            "krbLastPwdChange",
        ],
        *["nsAccountLock"],
    ],
}
IPA_UNIQUE_ID = (
    "( 2.16.840.1.113730.3.8.3.1 NAME 'ipaUniqueID' EQUALITY caseIgnoreMatch"
    " SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 )"
)
IPA_OBJECT = "( 2.16.840.1.113730.3.8.4.2 NAME 'ipaObject' AUXILIARY MUST ipaUniqueID )"


def read_rule(attributes):
    who = f'userdn="ldap:///{SERVICE}"'
    what = " || ".join(attributes)
    return f'(targetattr="{what}")(version 3.0; acl "read"; allow (read,search,compare) {who};)'


class Ds389(LdapServer):
    lab, admin = "389-lab", ("cn=admin", "admin-password")

    def add_member(self, name, **attributes):
        user = self.add_user(name, **attributes)
        self.change(self.hpc, "add", "member", dn(name))
        return user

    def delete(self, *dns):
        """The lab has no plugin that takes a deleted entry out of its groups."""
        for each in set(dns) & set(self.read(self.hpc, "member")):
            self.change(self.hpc, "delete", "member", each)
        super().delete(*dns)

    def disable(self, name):
        self.set(dn(name), nsAccountLock="true")

    def leave_hpc(self, name):
        self.change(self.hpc, "delete", "member", dn(name))

    def failures(self, dn):
        return int(*self.read(dn, "passwordRetryCount") or [0])

    def allow_only(self, rules):
        """`rules` gives the attributes that the service account may read below each entry."""
        for at, attributes in rules.items():
            self.set(at, aci=read_rule(attributes))

    def load_freeipa_schema(self):
        self.change("cn=schema", "add", "attributeTypes", IPA_UNIQUE_ID)
        self.change("cn=schema", "add", "objectClasses", IPA_OBJECT)
