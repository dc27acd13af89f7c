"""aiosmtpd on loopback, demanding TLS and a password."""

import email
import email.policy
import ssl

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from harness.process import free_port, run, wait_until

ACCOUNT = ("gatepass", "mail pass/wörd")
STAFF = ["first@staff.example", "second@staff.example"]


class Smtp:
    """`tls` is `starttls`, `implicit`, or `none` for a server that offers no TLS."""

    def __init__(self, folder, tls="starttls"):
        self.tls, self.port, self.controller = tls, free_port(), None
        self.password, self.logins, self.messages, self.refusals = ACCOUNT[1], [], [], {}
        self.ca, key = folder / "smtp.pem", folder / "smtp.key"
        flags = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        flags += ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
        flags += ["-addext", "basicConstraints=critical,CA:FALSE"]
        run("openssl", "req", "-x509", *flags, "-keyout", key, "-out", self.ca)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(self.ca, key)
        self.start()

    @property
    def env(self):
        """Has Gatepass send its mail here."""
        settings = {"SERVER": f"localhost:{self.port}", "TLS": self.tls, "CA": self.ca}
        settings |= {"USERNAME": ACCOUNT[0], "PASSWORD": ACCOUNT[1]}
        env = {f"GATEPASS_REGISTRY__MAIL__SMTP__{key}": value for key, value in settings.items()}
        return env | {"GATEPASS_REGISTRY__MAIL__STAFF": str(STAFF)}

    def start(self):
        # aiosmtpd only knows of TLS that STARTTLS began.
        options = {
            "starttls": {"tls_context": self.context, "require_starttls": True},
            "implicit": {"ssl_context": self.context, "auth_require_tls": False},
            "none": {"auth_require_tls": False},
        }[self.tls]
        options |= {"authenticator": self.authenticate, "auth_required": True, "ready_timeout": 30}
        self.controller = Controller(self, "127.0.0.1", self.port, **options)
        self.controller.start()

    def stop(self):
        if self.controller:
            self.controller.stop()
            self.controller = None

    def wait_for(self, subject, count=1):
        """Gives the messages whose subject holds `subject`, once there are enough."""

        def found():
            return [message for message in self.messages if subject in message["Subject"]]

        wait_until(lambda: len(found()) >= count, f"mail about {subject}", 60)
        return found()

    def authenticate(self, _server, _session, _envelope, _mechanism, login):
        self.logins.append((login.login.decode(), login.password.decode()))
        return AuthResult(success=self.logins[-1] == (ACCOUNT[0], self.password), handled=False)

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address in self.refusals:
            return self.refusals[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, session, envelope):
        message = parse_mail(envelope.content)
        message.recipients = envelope.rcpt_tos
        message.helo_name = session.host_name
        self.messages.append(message)
        return "250 OK"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def parse_mail(content):
    return email.message_from_bytes(content, policy=email.policy.default)
