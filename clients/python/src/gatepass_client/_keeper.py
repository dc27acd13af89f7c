from collections.abc import Callable

from ._cluster import SlurmToken
from ._credential import Credential
from ._duration import Duration, optional
from ._errors import ConfigError, RefusedError
from ._kept import KeptCredential, KeptGrant
from ._ssh import SshCredential
from ._store import Store
from .oauth2 import GETCERT, Client, Grant, slurm_scope, ssh_scope

_Buy = Callable[[Grant], KeptCredential]


class Keeper:
    """Holds one grant in a store, and hands out its credentials to any thread or process.

    A stored credential is given again while more than `min_left` of it remains. By default that
    is five minutes, or half of its life if that is less. `lifetime` is asked for a new one, which
    the site may cut to less than `min_left`.
    """

    def __init__(self, client: Client, store: Store) -> None:
        self._client, self._store = client, store

    def put(self, grant: Grant) -> None:
        """Stores a new grant in place of all that was there. Renew no other copy of it."""
        with self._store.lock():
            self._save(KeptGrant(grant))

    def grant(self) -> Grant:
        """Gives the stored grant, for its `username` and `scope`."""
        with self._store.lock():
            return self._load().grant

    def ssh(
        self, cluster: str, *, min_left: Duration | None = None, lifetime: Duration | None = None
    ) -> SshCredential:
        def buy(grant: Grant) -> KeptCredential:
            bought = self._client.get_ssh_certificate(grant, lifetime, cluster=cluster)
            return KeptCredential.of_ssh(bought)

        username, credential = self._fresh(ssh_scope(cluster), min_left, buy)
        return credential.as_ssh(username)

    def slurm(
        self, cluster: str, *, min_left: Duration | None = None, lifetime: Duration | None = None
    ) -> SlurmToken:
        def buy(grant: Grant) -> KeptCredential:
            bought = self._client.get_slurm_token(grant, lifetime, cluster=cluster)
            return KeptCredential.of_slurm(bought)

        _, credential = self._fresh(slurm_scope(cluster), min_left, buy)
        return credential.as_slurm()

    def x509(
        self, *, min_left: Duration | None = None, lifetime: Duration | None = None
    ) -> Credential:
        def buy(grant: Grant) -> KeptCredential:
            return KeptCredential.of_x509(self._client.get_certificate(grant, lifetime))

        username, credential = self._fresh(GETCERT, min_left, buy)
        return credential.as_x509(username)

    def forget_credentials(self) -> None:
        """Makes the next calls ask the site. Call it when a cluster refuses a credential."""
        with self._store.lock():
            self._forget(self._load())

    def revoke(self) -> None:
        """Ends the grant, and forgets its credentials."""
        with self._store.lock():
            kept = self._load()
            try:
                self._client.revoke(kept.grant)
            finally:
                self._forget(kept)

    def _fresh(
        self, scope: str, min_left: Duration | None, buy: _Buy
    ) -> tuple[str, KeptCredential]:
        """Gives the user's name too, since the store may hold another grant a moment later."""
        # The site reads a cluster's id in any case, and answers in lower case.
        scope = scope.lower()
        with self._store.lock():
            kept = self._load()
            credential = kept.credentials.get(scope)
            if credential is None or not credential.lasts(optional("min_left", min_left)):
                credential = None if scope in kept.spent else _unless_stale(buy, kept.grant)
                if credential is None:
                    kept = self._renew(kept)
                    credential = buy(kept.grant)
                kept.credentials[scope] = credential
                kept.spent.append(scope)
                self._save(kept)
            return kept.grant.username, credential

    def _renew(self, kept: KeptGrant) -> KeptGrant:
        try:
            renewed = kept.renewed(self._client.renew(kept.grant))
        except RefusedError as error:
            if error.problem == "invalid_grant":
                self._forget(kept)
            raise
        # A process that dies before this line leaves the old refresh token, which stays good
        # because the new one has not been used.
        self._save(renewed)
        return renewed

    def _forget(self, kept: KeptGrant) -> None:
        kept.credentials.clear()
        self._save(kept)

    def _load(self) -> KeptGrant:
        if text := self._store.load():
            return KeptGrant.from_json(text)
        raise ConfigError("the store holds no grant")

    def _save(self, kept: KeptGrant) -> None:
        self._store.save(kept.to_json())


def _unless_stale(buy: _Buy, grant: Grant) -> KeptCredential | None:
    """The access token may have expired, or been spent by a process that then died."""
    try:
        return buy(grant)
    except RefusedError as error:
        if error.problem == "invalid_token" and grant.is_renewable:
            return None
        raise
