"""Where a job tells the hub its notebook's port."""

import hmac

from jupyterhub.apihandlers import APIHandler  # type: ignore[import-untyped]
from tornado import web


class PortHandler(APIHandler):  # type: ignore[misc]
    """batchspawner's own lets a job set any attribute, even a template that the hub then runs."""

    @web.authenticated
    def post(self) -> None:
        token = (self.get_auth_token() or "").encode()
        # A service has no spawners.
        for spawner in getattr(self.current_user, "spawners", {}).values():
            if token and hmac.compare_digest(spawner.api_token.encode(), token):
                spawner.port = self._port()
                return
        raise web.HTTPError(403, "Only a server's own token may report its port.")

    def _port(self) -> int:
        match self.get_json_body():
            case {"port": int(port), **rest} if 0 < port < 65536 and not rest:
                return port
        raise web.HTTPError(400, "Send a port, and nothing else.")
