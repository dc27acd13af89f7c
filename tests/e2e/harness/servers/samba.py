"""Samba's Active Directory, as `tests/ad-lab` starts it. It needs root."""

import contextlib
import itertools
import signal

from harness.process import run
from harness.servers.ldap import PASSWORD, LdapServer, entry

DOMAIN = "DC=example,DC=org"
USERS = f"CN=Users,{DOMAIN}"
NORMAL, DISABLED = 512, 514

_numbers = itertools.count(10_000)


def group_dn(name):
    return f"CN={name},{USERS}"


def _quoted(password):
    return f'"{password}"'.encode("utf-16-le")


class Samba(LdapServer):
    lab, admin = "ad-lab", ("Administrator@example.org", "Admin-passw0rd")
    people, service, hpc = USERS, "gatepass@example.org", group_dn("hpc")

    @staticmethod
    def dn(name):
        return f"CN={name.capitalize()} Example,{USERS}"

    def stop(self, sign=signal.SIGKILL):
        super().stop(sign)

    def _as_admin(self, tool, *arguments, **options):
        """Samba takes a password only over TLS."""
        server = ["-x", "-H", f"ldaps://127.0.0.1:{self.tls_port}"]
        server += ["-D", self.admin[0], "-w", self.admin[1]]
        return run(tool, *server, *arguments, env={"LDAPTLS_CACERT": self.ca}, **options)

    def add_user(self, name, **attributes):
        usual = {"objectClass": "user", "sAMAccountName": name, "uidNumber": next(_numbers)}
        usual |= {"userAccountControl": NORMAL, "unicodePwd": _quoted(PASSWORD)}
        self.add(entry(self.dn(name), **usual | attributes))
        return name, PASSWORD

    def add_member(self, name, group=None, **attributes):
        user = self.add_user(name, **attributes)
        self.change(group or self.hpc, "add", "member", self.dn(name))
        return user

    def add_group(self, name, *members):
        self.add(entry(group_dn(name), objectClass="group", sAMAccountName=name, member=[*members]))
        return group_dn(name)

    def rename(self, name, new):
        self.set(self.dn(name), sAMAccountName=new)

    def reset_password(self, name, password):
        self.set(self.dn(name), unicodePwd=_quoted(password))

    def disable(self, name):
        self.set(self.dn(name), userAccountControl=DISABLED)

    def leave_hpc(self, name):
        self.change(self.hpc, "delete", "member", self.dn(name))

    def failures(self, dn):
        return int(*self.read(dn, "badPwdCount"))

    @contextlib.contextmanager
    def hardened(self):
        """Accounts can then read little of each other, as many domains prefer."""
        old_access = f"CN=Pre-Windows 2000 Compatible Access,CN=Builtin,{DOMAIN}"
        everyone = f"CN=S-1-5-11,CN=ForeignSecurityPrincipals,{DOMAIN}"
        self._reconnect_after(old_access, "delete", everyone)
        try:
            yield
        finally:
            self._reconnect_after(old_access, "add", everyone)

    def _reconnect_after(self, group, how, member):
        """A connection keeps the groups that its account had when it bound."""
        self.change(group, how, "member", member)
        with self.stopped(signal.SIGKILL):
            pass

    def restart_with(self, config):
        with self.stopped(signal.SIGKILL):
            (self.folder / "etc/smb.conf").write_text(config)

    def load(self, ldif):
        """Adds many entries in one transaction, with the server stopped."""
        options = ["--configfile", self.folder / "etc/smb.conf", "--nosync"]
        with self.stopped(signal.SIGKILL):
            database = self.folder / "private/sam.ldb"
            run("ldbadd", *options, "-H", database, input="".join(ldif), timeout=900)
