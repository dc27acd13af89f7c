from collections.abc import Callable, Iterable

from ._cluster import SlurmToken
from ._credential import Credential
from ._duration import Duration, optional
from ._errors import ConfigError, RefusedError
from ._kept import KeptCredential, KeptGrant
from ._resource import ResourceToken
from ._ssh import SshCredential
from ._store import Store
from .oauth2 import GETCERT, Client, Grant, slurm_scope, ssh_scope

_Buy = Callable[[Grant], KeptCredential]
_NOT_GRANTED = ("invalid_scope", "insufficient_scope")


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
        """Gives the stored grant, for its `username`, `run_as` and `scope`."""
        with self._store.lock():
            return self._load().grant

    def ssh(
        self, cluster: str, *, min_left: Duration | None = None, lifetime: Duration | None = None
    ) -> SshCredential:
        client, lifetime = self._client, optional("lifetime", lifetime)

        def buy(grant: Grant) -> KeptCredential:
            get = client.exchange_for_ssh if grant.is_renewable else client.get_ssh_certificate
            return KeptCredential.of_ssh(get(grant, lifetime, cluster=cluster))

        grant, credential = self._for_cluster(ssh_scope(cluster), min_left, buy)
        return credential.as_ssh(grant.login_name)

    def slurm(
        self, cluster: str, *, min_left: Duration | None = None, lifetime: Duration | None = None
    ) -> SlurmToken:
        client, lifetime = self._client, optional("lifetime", lifetime)

        def buy(grant: Grant) -> KeptCredential:
            get = client.exchange_for_slurm if grant.is_renewable else client.get_slurm_token
            return KeptCredential.of_slurm(get(grant, lifetime, cluster=cluster))

        _, credential = self._for_cluster(slurm_scope(cluster), min_left, buy)
        return credential.as_slurm()

    def token(
        self,
        resource: str,
        scopes: Iterable[str] = (),
        *,
        min_left: Duration | None = None,
        lifetime: Duration | None = None,
    ) -> ResourceToken:
        """`resource` is an audience. Each set of `scopes` has a token of its own."""
        names = sorted(set(scopes.split() if isinstance(scopes, str) else scopes))
        client, lifetime = self._client, optional("lifetime", lifetime)

        def buy(grant: Grant) -> KeptCredential:
            bought = client.exchange_for_token(grant, resource, names, lifetime)
            return KeptCredential.of_token(bought)

        name = " ".join(["resource", resource, *names])
        _, credential = self._fresh(name, min_left, lambda kept: self._exchange(kept, name, buy))
        return credential.as_token()

    def x509(
        self, *, min_left: Duration | None = None, lifetime: Duration | None = None
    ) -> Credential:
        client, lifetime = self._client, optional("lifetime", lifetime)

        def buy(grant: Grant) -> KeptCredential:
            return KeptCredential.of_x509(client.get_certificate(grant, lifetime))

        grant, credential = self._fresh(
            GETCERT, min_left, lambda kept: self._spend(kept, GETCERT, buy)
        )
        return credential.as_x509(grant.username)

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

    def _for_cluster(
        self, scope: str, min_left: Duration | None, buy: _Buy
    ) -> tuple[Grant, KeptCredential]:
        # The site reads a cluster's id in any case, and answers in lower case.
        scope = scope.lower()

        def replenish(kept: KeptGrant) -> KeptGrant:
            if not kept.grant.is_renewable:
                return self._spend(kept, scope, buy)
            try:
                return self._exchange(kept, scope, buy)
            except RefusedError as error:
                if error.problem != "invalid_scope":
                    raise
                # A caller sees one refusal, whichever endpoint was asked.
                raise RefusedError("insufficient_scope", error.advice, 403) from None

        return self._fresh(scope, min_left, replenish)

    def _fresh(
        self, name: str, min_left: Duration | None, replenish: Callable[[KeptGrant], KeptGrant]
    ) -> tuple[Grant, KeptCredential]:
        """Gives the grant too, since the store may hold another one a moment later."""
        min_left = optional("min_left", min_left)
        with self._store.lock():
            kept = self._load()
            credential = kept.credentials.get(name)
            if credential is None or not credential.lasts(min_left):
                kept = replenish(kept)
                self._save(kept)
            return kept.grant, kept.credentials[name]

    def _exchange(self, kept: KeptGrant, name: str, buy: _Buy) -> KeptGrant:
        """Adds a credential that uses nothing up."""
        try:
            kept.add(name, buy(kept.grant))
        except RefusedError as error:
            # The certificates of a grant that does not renew can outlast its access token.
            if error.problem == "invalid_grant" and kept.grant.is_renewable:
                self._forget(kept)
            elif error.problem in _NOT_GRANTED and name in kept.credentials:
                del kept.credentials[name]
                self._save(kept)
            raise
        return kept

    def _spend(self, kept: KeptGrant, scope: str, buy: _Buy) -> KeptGrant:
        """Adds a credential of which an access token buys only one."""
        credential = None if scope in kept.spent else _unless_stale(buy, kept.grant)
        if credential is None:
            kept = self._renew(kept)
            credential = buy(kept.grant)
        kept.add(scope, credential)
        kept.spent.append(scope)
        return kept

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
