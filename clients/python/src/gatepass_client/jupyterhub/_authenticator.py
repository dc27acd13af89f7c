"""Signs users in, and keeps each one's grant in the hub's encrypted `auth_state`."""

import asyncio
import hashlib
from pathlib import Path
from typing import Any

from oauthenticator import oauth2 as base  # type: ignore[import-untyped]
from tornado import web
from traitlets import Integer, Unicode, default

from .._errors import ConfigError, GatepassError, RefusedError
from ..oauth2 import OFFLINE_ACCESS, SSH, Client, Grant, PendingAuthorization, ssh_scope
from ._login import Login
from ._port import PortHandler

# A user's page may be waiting for the answer.
_TIMEOUT_SECONDS = 15
_ENDED = {"access_denied", "insufficient_scope", "invalid_client", "invalid_grant", "invalid_scope"}


class _LoginHandler(base.OAuthLoginHandler):  # type: ignore[misc]
    def authorize_redirect(self, *, extra_params: dict[str, str], **rest: Any) -> None:
        nonce = {"nonce": _nonce(extra_params["state"])}
        super().authorize_redirect(extra_params=extra_params | nonce, **rest)


class GatepassAuthenticator(base.OAuthenticator):  # type: ignore[misc]
    """It never renews a grant, so what it stores at a sign-in stays good until the grant ends."""

    login_handler = _LoginHandler

    url = Unicode(help="The site's OAuth 2 URL.").tag(config=True)
    key_file = Unicode(help="The file of the gateway's private key.").tag(config=True)
    ca_file = Unicode(help="Roots for the site's HTTPS, in place of the system's.").tag(config=True)
    cluster = Unicode("default", help="The id of the cluster that runs the jobs.").tag(config=True)
    certificate_lifetime = Integer(600, min=1, help="In seconds.").tag(config=True)

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name in ["url", "client_id", "key_file"]:
            if not getattr(self, name):
                raise ConfigError(f"set c.GatepassAuthenticator.{name}")
        for name in ["enable_auth_state", "enable_pkce"]:
            if not getattr(self, name):
                raise ConfigError(f"GatepassAuthenticator needs {name}")
        key, ca_file = Path(self.key_file).read_bytes(), self.ca_file or None
        self._client = Client(
            self.url, self.client_id, key, ca_file=ca_file, timeout=_TIMEOUT_SECONDS
        )
        self._logins: dict[str, Login] = {}

    @default("enable_auth_state")
    def _enable_auth_state(self) -> bool:
        return True

    @default("refresh_pre_spawn")
    def _refresh_pre_spawn(self) -> bool:
        return True

    @default("login_service")
    def _login_service(self) -> str:
        return "Gatepass"

    @default("authorize_url")
    def _authorize_url(self) -> str:
        return f"{self.url.rstrip('/')}/authorize"

    @default("scope")
    def _scope(self) -> list[str]:
        return ["openid", ssh_scope(self.cluster.lower()), OFFLINE_ACCESS]

    def get_handlers(self, app: Any) -> list[tuple[str, Any]]:
        # An authenticator's routes come first, so this one hides batchspawner's own.
        return [*super().get_handlers(app), ("/api/batchspawner", PortHandler)]

    async def get_token_info(self, handler: Any, params: dict[str, str]) -> dict[str, Grant]:
        # The handler has already checked this against the browser's cookie.
        state = handler.get_argument("state")
        pending = PendingAuthorization(
            "", state, _nonce(state), params["code_verifier"], params["redirect_uri"]
        )
        try:
            grant = await asyncio.to_thread(self._client.get_grant, pending, handler.request.uri)
        except GatepassError as error:
            raise web.HTTPError(403, "The sign-in failed: %s", error) from None
        scopes = [ssh_scope("default") if name == SSH else name for name in grant.scope]
        if ssh_scope(self.cluster.lower()) not in scopes:
            raise web.HTTPError(403, "You have no access to the cluster %s.", self.cluster)
        if not grant.is_renewable:
            raise web.HTTPError(403, "The site's staff must allow this hub to renew its access.")
        return {"grant": grant}

    async def token_to_user(self, token_info: dict[str, Grant]) -> dict[str, str]:
        return {"username": token_info["grant"].username}

    def build_auth_state_dict(
        self, token_info: dict[str, Grant], user_info: dict[str, str]
    ) -> dict[str, Any]:
        grant = token_info["grant"]
        return {"grant": grant.to_json(), "scope": grant.scope, self.user_auth_state_key: user_info}

    async def refresh_user(self, user: Any, handler: Any = None, **_: Any) -> bool:
        """Sends the user to sign in once the grant has ended, but not while the site is down."""
        if not (login := await self.cluster_login(user)):
            return False
        try:
            await login.credential()
        except GatepassError as error:
            self.log.warning("There is no certificate for %s: %s", user.name, error)
            return not (isinstance(error, RefusedError) and error.problem in _ENDED)
        return True

    async def cluster_login(self, user: Any) -> Login | None:
        """Uses the user's latest sign-in. Returns `None` if the hub holds no grant of theirs."""
        state = await user.get_auth_state() or {}
        if "grant" not in state:
            return None
        grant, login = Grant.from_json(state["grant"]), self._logins.get(user.name)
        if login is None or login.grant != grant:
            login = Login(self._client, grant, self.cluster.lower(), self.certificate_lifetime)
            self._logins[user.name] = login
        return login


def _nonce(state: str) -> str:
    """OpenID Connect Core §15.5.2: it is a hash of what the browser's cookie holds."""
    return hashlib.sha256(state.encode()).hexdigest()
