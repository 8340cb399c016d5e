"""Answers from a local copy of the change feed, with the network down."""

import builtins
import os
import ssl
import time
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from hashlib import sha256
from threading import Event
from typing import Any, Self

from syncstead_client import groups
from syncstead_client.access import Access, Decision, access_aggregates
from syncstead_client.following import Follower
from syncstead_client.freshness import FRESH, Freshness, freshness_of
from syncstead_client.puller import Choices, OnChange, Puller
from syncstead_client.server import Server
from syncstead_client.store import Copy, Store
from syncstead_client.transport import Json, Transport

_MAX_PAGE_SIZE = 5000
_MAX_PULL_EVERY_SECONDS = 300


class Replica:
    """A copy of a token's aggregates in the SQLite file `path`.

    Only `pull` and `follow` use the network. Every method may be called from any thread.

    `aggregates` narrows what is kept. `access_connector` is the slug whose records checks and flags
    read; it is needed only if several connectors have memberships and none is called `tenant`.
    """

    def __init__(
        self,
        url: str,
        token: str,
        path: str | os.PathLike[str],
        *,
        aggregates: Iterable[str] | None = None,
        access_connector: str | None = None,
        page_size: int = 1000,
        timeout: float = 30,
        ssl_context: ssl.SSLContext | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        wanted = None if aggregates is None else frozenset(aggregates)
        if isinstance(aggregates, str) or wanted == frozenset():
            raise ValueError("aggregates must be a list of one or more names.")
        if not 1 <= page_size <= _MAX_PAGE_SIZE:
            raise ValueError(f"page_size must be from 1 to {_MAX_PAGE_SIZE}.")
        self._server = Server(Transport(url, token.strip(), timeout, ssl_context))
        self._token_digest = sha256(token.strip().encode()).hexdigest()
        self._choices = Choices(wanted, access_connector, page_size, clock)
        self._store = Store(path)
        # The access rules as last read, and the state of the file that they were read from.
        self._access: tuple[object, Access] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop any `follow` first."""
        self._store.close()

    def pull(self, on_change: OnChange | None = None) -> int:
        """Catches up, and gives the number of changes. Raises a ReplicaError if it cannot.

        `on_change` gets each change once its page is stored.
        """
        return self._puller(on_change, Event()).pull_all()

    def follow(
        self,
        on_change: OnChange | None = None,
        *,
        stop: Event | None = None,
        pull_every: float = 240,
    ) -> None:
        """Stays up to date, through outages and suspensions, until `stop` is set.

        Raises Wiped when the token is revoked, and Refused if it may not read the feed.
        """
        if not 0 < pull_every <= _MAX_PULL_EVERY_SECONDS:
            raise ValueError(f"pull_every must be above 0 and at most {_MAX_PULL_EVERY_SECONDS}.")
        Follower(self._puller(on_change, stop or Event()), pull_every).run()

    def wipe(self) -> None:
        """Erases the copy, as at a logout. The next pull starts from nothing."""
        self._store.wipe()

    def aggregates(self) -> builtins.list[str]:
        """Those that it holds a whole copy of."""
        return sorted(name for name, copy in self._store.copies().items() if copy.served)

    def get(self, aggregate: str, external_id: str, *, stale: bool = False) -> Json | None:
        """As in the server's lookup, a stale resource is given only with `stale=True`."""
        found = self._store.entities(
            aggregate, "external_id = ? AND stale <= ?", external_id, stale
        )
        return found[0] if found else None

    def list(self, aggregate: str, *, stale: bool | None = None) -> builtins.list[Json]:
        """By external id. As in the server's list: stale ones, live ones, or by default both."""
        return self._store.entities(aggregate, "stale = coalesce(?, stale)", stale)

    def is_member(
        self,
        member_id: str,
        group_id: str,
        *,
        transitive: bool = False,
        connector: str | None = None,
        include_inactive: bool = True,
    ) -> bool:
        """By external ids. `connector` is a slug, needed only if several have groups.

        With `include_inactive=False`, a user whose `profile.active` is false is no member, and a
        member of whom the copy cannot tell raises ActiveUnknown. If the token's `fields` leave out
        the lists of members, it raises MembersUnknown rather than answer no.
        """
        return groups.is_member(
            self._store, connector, member_id, group_id, transitive, include_inactive
        )

    def freshness(self, aggregate: str | None = None) -> Freshness:
        """Of one aggregate, or of the worst."""
        with self._store.reading():
            copies = [c for name, c in self._store.copies().items() if aggregate in (None, name)]
            return freshness_of(self._store, copies, self._choices.clock())

    def check(
        self, resource: str, action: str, attributes: Mapping[str, Any] | None = None
    ) -> bool:
        """Whether the token's subject may do this. In any doubt it may not."""
        return self.explain(resource, action, attributes).allowed

    def explain(
        self, resource: str, action: str, attributes: Mapping[str, Any] | None = None
    ) -> Decision:
        """A check, with its reason."""
        with self._store.reading():
            now, copies = self._choices.clock(), self._store.copies()
            access = self._current_access(copies)
            fresh = freshness_of(self._store, [*copies.values()], now).level == FRESH
        if access is None:
            return Decision(False, "The replica holds nothing that this token has pulled.")
        return access.decide(resource, action, attributes or {}, now, fresh)

    def flag(self, name: str, default: Any = False) -> Any:
        """The `value` of the live feature flag with this name."""
        with self._store.reading():
            access = self._current_access(self._store.copies())
        flag = access.flags.get(name, {}) if access else {}
        return deepcopy(flag["value"]) if "value" in flag else default

    def _current_access(self, copies: Mapping[str, Copy]) -> Access | None:
        identity = self._store.identity()
        # A file that another token filled may be about another subject.
        if identity is None or identity.token_digest != self._token_digest:
            self._access = None
            return None
        names = access_aggregates(copies, self._choices.access_connector)
        read = {kind: copies[name] for kind, name in names.items()}
        state = (identity, [(copy.id, copy.cursor) for copy in read.values()])
        if self._access is None or self._access[0] != state:
            self._access = state, Access(self._store, identity, read)
        return self._access[1]

    def _puller(self, on_change: OnChange | None, stop: Event) -> Puller:
        report = on_change or (lambda change: None)
        return Puller(self._server, self._store, self._token_digest, self._choices, report, stop)
