"""Whole flows in which each token is presented to another replica than the one that gave it."""

import contextlib
import itertools

from cryptography.hazmat.primitives.serialization import load_ssh_public_identity

from harness.gateways.balancer import balanced
from harness.gateways.oauth1 import Gateway, query
from harness.load.flow import LoadedForm
from harness.process import free_port
from harness.servers.ldap import ALICE
from harness.sites.cluster import Replica
from harness.upgrades import keys
from harness.upgrades.holder import Holder
from harness.upgrades.release import installed
from harness.users import login
from harness.users.forms import Form

# The components through which a request reaches each one, nearest first.
CALLERS = {
    "transactions": ("issuer", "edge"),
    "registry": ("issuer", "edge"),
    "issuer": ("edge",),
    "edge": (),
}


def only(replica):
    """The setting with which a caller knows of no other replica of that service."""
    return {f"GATEPASS_SERVICES__{replica.name.upper()}": f'["127.0.0.1:{replica.port}"]'}


@contextlib.contextmanager
def reaching(site, target, binary):
    """Gives a session whose requests reach `target`, and no other replica of its component.

    Callers balance their calls, so this starts some from `binary` that know of no other. They are
    not among the site's replicas, or its own traffic would reach them.
    """
    pinned, callers = {}, []
    with contextlib.ExitStack() as stack:
        for name in CALLERS[target.name]:
            pinned |= only(target)
            folder = site.folder / f"{name}-to-{target.folder.name}"
            target = Replica(name, site.setup / name, folder, free_port(), site.env | pinned)
            with installed(binary):
                target.start()
            stack.enter_context(target.process)
            target.wait_ready()
            callers.append(target)
        yield balanced([target.port])
    for caller in callers:
        assert caller.process.child.returncode == 0 and "tampered" not in caller.log, caller.log


def approve(page, session):
    page.session = session
    answer = page.submit(username=ALICE[0], password=ALICE[1])
    assert answer.status_code in (200, 303), answer.text
    return query(answer.headers.get("Location", ""))


def cross_oauth2(site, client, first, second):
    """Gives the tokens that `first` gave for the code."""
    holder = Holder(site, client, session=first)
    holder.redeem(approve(Form(site, holder.begin(), first), second)["code"])
    given = holder.tokens
    for holder.session in second, first:
        assert holder.buy_everything()["ssh:alpine"]["principals"] == ["alice"]
        holder.renew()
    holder.session = second
    holder.post("revoke", token=holder.tokens["refresh_token"])
    holder.session = first
    assert holder.sshcert().status_code == 401
    return given


def cross_oauth1(site, gateway, first, second):
    sessions = itertools.cycle([first, second])

    class Alternating(Gateway):
        def send(self, request):
            return next(sessions).send(request, verify=site.ca, timeout=70)

    gateway = Alternating(site, gateway.consumer_key, gateway.key)
    returned = approve(Form(site, gateway.begin(), next(sessions)), next(sessions))
    assert gateway.collect(returned["oauth_token"], returned["oauth_verifier"])[0] == "alice"


def cross_device(site, first, second):
    """Gives the device code, which is from `first`."""

    def post(session, route, **fields):
        fields["client_id"] = login.CLIENT_ID
        reply = session.post(site.oauth2_url + route, fields, verify=site.ca, timeout=70)
        assert reply.status_code == 200, reply.text
        return reply

    key = keys.public_line(keys.ssh_key("device"))
    begun = post(first, "/device_authorization", public_key=key, scope="ssh:alpine").json()
    page = Form(site, f"{site.oauth2_url}/device", second).submit(user_code=begun["user_code"])
    approve(LoadedForm(site, page, second), first)
    code = {"grant_type": login.DEVICE_GRANT, "device_code": begun["device_code"]}
    token = post(second, "/token", **code).json()["access_token"]
    certificate = post(first, "/sshcert", access_token=token, public_key=key, cluster="alpine")
    assert keys.public_line(load_ssh_public_identity(certificate.content.strip())) == key
    return begun["device_code"]
