"""What the three directories have in common, and Debian's slapd as `tests/ldap-lab` starts it."""

import base64
import contextlib
import itertools
import os
import shutil
import signal
from pathlib import Path

from harness.process import ROOT, free_port, is_listening, run, wait_until

SUFFIX = "dc=example,dc=org"
PEOPLE, GROUPS = f"ou=people,{SUFFIX}", f"ou=groups,{SUFFIX}"
SERVICE = f"cn=gatepass,{SUFFIX}"
# A posixGroup, whose number is 5000, and a groupOfNames.
HPC, ALPINE = f"cn=hpc,{GROUPS}", f"cn=alpine,{GROUPS}"
LOCKED_BY_STAFF = "000001010000Z"

PASSWORD = "correct horse"
ALICE = ("alice", PASSWORD)
BOB = ("bob", "p&ss=w%rd+ é")

_numbers = itertools.count(10_000)


def dn(name):
    return f"uid={name},{PEOPLE}"


def _lines(attribute, values):
    values = values if isinstance(values, list) else [values]
    encoded = (base64.b64encode(v if isinstance(v, bytes) else str(v).encode()) for v in values)
    return "".join(f"{attribute}:: {value.decode()}\n" for value in encoded)


def entry(dn, **attributes):
    """LDIF. An attribute takes a value or a list of them, and is left out if that is empty."""
    return f"dn: {dn}\n{''.join(_lines(*each) for each in attributes.items())}\n"


def person(name, at=None, **attributes):
    """LDIF for a user in good standing, whose primary group is `HPC`."""
    usual = {
        "objectClass": ["inetOrgPerson", "posixAccount", "shadowAccount"],
        "uid": name,
        "cn": f"{name.title()} Example",
        "sn": "Example",
        "mail": f"{name}@example.org",
        "uidNumber": next(_numbers),
        "gidNumber": 5000,
        "homeDirectory": f"/home/{name}",
        "userPassword": PASSWORD,
    }
    return entry(at or dn(name), **usual | attributes)


class LdapServer:
    """`url` is ldaps, and `starttls_url` is the same server's other port.

    A subclass names its `lab` and its `admin`. Each lab has alice, bob and a group `hpc`.
    """

    people, service, hpc = PEOPLE, SERVICE, HPC
    dn = staticmethod(dn)

    def __init__(self, folder):
        self.folder = Path(folder)
        self.port, self.tls_port = free_port(), free_port()
        self.url = f"ldaps://localhost:{self.tls_port}"
        self.starttls_url = f"ldap://localhost:{self.port}"
        self.ca, self.secret = self.folder / "ca.pem", self.folder / "service.secret"
        self.start()

    def start(self):
        """It comes back on the same ports, with its data."""
        self.pid = int(run(ROOT / "tests" / self.lab, self.folder, self.port, self.tls_port).stdout)
        wait_until(lambda: is_listening(self.tls_port), self.lab)

    def stop(self, sign=signal.SIGTERM):
        if self.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, sign)
                os.kill(self.pid, signal.SIGCONT)
            # It closes its ports before its database.
            wait_until(self._has_exited, f"{self.lab} to stop")
            self.pid = None

    def _has_exited(self):
        try:
            return not os.listdir(f"/proc/{self.pid}/fd")
        except (FileNotFoundError, ProcessLookupError, PermissionError):
            return True

    @contextlib.contextmanager
    def stopped(self, sign=signal.SIGTERM):
        self.stop(sign)
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def frozen(self):
        """Connections are still accepted, and nothing is answered."""
        os.kill(self.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(self.pid, signal.SIGCONT)

    def flags(self, *urls, ca=None, base=None, secret=None, group=None):
        """For `gatepass dev` and `gatepass init`."""
        flags = [word for url in urls or [self.url] for word in ("--ldap", url)]
        flags += ["--ldap-ca", ca or self.ca, "--ldap-base", base or self.people]
        flags += [
            "--ldap-bind-dn",
            self.service,
            "--ldap-bind-password-file",
            secret or self.secret,
        ]
        return flags + (["--ldap-require-group", group] if group else [])

    def _as_admin(self, tool, *arguments, **options):
        server = ["-x", "-H", f"ldap://127.0.0.1:{self.port}"]
        return run(tool, *server, "-D", self.admin[0], "-w", self.admin[1], *arguments, **options)

    def add(self, *ldif):
        self._as_admin("ldapadd", input="".join(ldif))

    def modify(self, ldif):
        self._as_admin("ldapmodify", input=ldif)

    def set(self, dn, **attributes):
        """Replaces these attributes. An empty list removes one."""
        changes = (f"replace: {name}\n{_lines(name, new)}-\n" for name, new in attributes.items())
        self.modify(f"dn: {dn}\nchangetype: modify\n{''.join(changes)}")

    def delete(self, *dns):
        self._as_admin("ldapdelete", *dns)

    def read(self, dn, attribute):
        """Gives the values, which must be ASCII."""
        options = ["-LLL", "-o", "ldif-wrap=no", "-s", "base", "-b", dn, attribute]
        lines = self._as_admin("ldapsearch", *options).stdout.splitlines()
        return [line.split(": ", 1)[1] for line in lines if line.startswith(f"{attribute}: ")]

    def add_user(self, name, **attributes):
        """Gives the name and the password."""
        self.add(person(name, **attributes))
        return name, PASSWORD

    def change(self, dn, how, attribute, values):
        """`how` is add or delete."""
        self.modify(
            f"dn: {dn}\nchangetype: modify\n{how}: {attribute}\n{_lines(attribute, values)}"
        )

    def add_member(self, name):
        """Adds a user who is in `hpc`, and gives the name and the password."""
        return self.add_user(name)

    def rename(self, name, new):
        self._as_admin("ldapmodrdn", "-r", self.dn(name), f"uid={new}")

    def reset_password(self, name, password):
        self.set(self.dn(name), userPassword=password)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Slapd(LdapServer):
    lab, admin = "ldap-lab", (f"cn=admin,{SUFFIX}", "admin")

    @property
    def config(self):
        return self.folder / "slapd.conf"

    def modify(self, ldif):
        """The relax control lets it set what the password policy keeps for itself."""
        self._as_admin("ldapmodify", "-e", "relax", input=ldif)

    def disable(self, name):
        self.set(dn(name), pwdAccountLockedTime=LOCKED_BY_STAFF)

    def leave_hpc(self, name):
        self.set(dn(name), gidNumber=1)

    def failures(self, dn):
        """How many wrong passwords have reached this entry."""
        return len(self.read(dn, "pwdFailureTime"))

    def reconfigure(self, old, new):
        """Replaces text in slapd.conf, and restarts."""
        text = self.config.read_text()
        assert old in text, text
        with self.stopped():
            self.config.write_text(text.replace(old, new))

    def copy(self, folder):
        """A second server with the same CA and the same entries. Later changes do not reach it."""
        with self.stopped():
            shutil.copytree(self.folder, folder)
        config = folder / self.config.name
        config.write_text(config.read_text().replace(str(self.folder), str(folder)))
        return Slapd(folder)

    def load_other_schemas(self):
        """Lets an `extensibleObject` have the attributes of 389, FreeIPA and Active Directory."""
        schema = ROOT / "tests/fixtures/other-directories.schema"
        self.reconfigure("modulepath", f"include {schema}\nmodulepath")

    def add_scripted_users(self, **results):
        """Each user's binds get a result such as `80` or `49 sleeptime=5`, from slapd's overlay."""
        parent = f"ou=scripted,{PEOPLE}"
        self.add(f"dn: {parent}\nobjectClass: organizationalUnit\nou: scripted\n\n")
        self.add(*(person(name).replace(PEOPLE, parent, 1) for name in results))
        items = (f"retcode-item uid={name} {result} op=bind\n" for name, result in results.items())
        self.reconfigure("moduleload back_mdb", "moduleload back_mdb\nmoduleload retcode")
        with self.stopped():
            overlay = f"overlay retcode\nretcode-parent {parent}\n{''.join(items)}"
            self.config.write_text(f"{self.config.read_text()}\n{overlay}")

    def restrict(self, rule):
        """Adds an access rule, such as `to attrs=mail by * none`, ahead of the general one."""
        self.reconfigure("access to * by users", f"access {rule}\naccess to * by users")

    def load(self, ldif):
        """Adds many entries with slapadd, for which the server is restarted."""
        with self.stopped():
            run("slapadd", "-q", "-f", self.config, input="".join(ldif), timeout=300)
