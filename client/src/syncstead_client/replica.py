"""Answers from a local copy of the change feed, with the network down."""

import builtins
import logging
import os
import ssl
import time
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from hashlib import sha256
from threading import Event
from typing import Any, NamedTuple, Self

from syncstead_client import groups
from syncstead_client.access import FLAG, MEMBERSHIP, Access, Decision, access_aggregates
from syncstead_client.entities import as_id, updated_at
from syncstead_client.errors import CAUSES, InvalidLicense, ReplicaError
from syncstead_client.following import Follower
from syncstead_client.freshness import FRESH, Freshness, freshness_of
from syncstead_client.licenses import Expected
from syncstead_client.puller import Choices, OnChange, Puller
from syncstead_client.server import Server
from syncstead_client.store import Copy, Identity, Store, StoredRecords
from syncstead_client.transport import Json, Transport
from syncstead_client.wallet import Wallet

log = logging.getLogger("syncstead_client")

_MAX_PAGE_SIZE = 5000
_MAX_PULL_EVERY_SECONDS = 300


class _Rules(NamedTuple):
    """What was last read for checks and flags, and the state of the file that it was read from."""

    identity: Identity
    # By resource type.
    cursors: Mapping[str, tuple[int, str | None]]
    access: Access
    flags: Mapping[str | None, Json]
    # Why every check is denied, if it is.
    refusal: str | None


class Replica:
    """A copy of a token's aggregates in the SQLite file `path`.

    Only `pull`, `follow` and `request_license` use the network. Any thread may call any method.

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
        self._wallet = Wallet(
            self._server, self._store, self._token_digest, access_connector, clock
        )
        self._rules: _Rules | None = None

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
            rules = self._current_rules(copies)
            if rules is None or rules.refusal:
                return Decision(False, self._reason_to_refuse(rules))
            fresh = freshness_of(self._store, [*copies.values()], now).level == FRESH
            return rules.access.decide(resource, action, attributes or {}, now, fresh)

    def flag(self, name: str, default: Any = False) -> Any:
        """The `value` of the live feature flag with this name."""
        with self._store.reading():
            rules = self._current_rules(self._store.copies())
        flag = rules.flags.get(name, {}) if rules else {}
        return deepcopy(flag["value"]) if "value" in flag else default

    def request_license(self, bundle_id: str, bundle_sha256: str) -> str:
        """Asks the server for the subject's licence for a bundle. Keep it beside the bundle."""
        with self._puller(None, Event()).wiping_when_access_ends():
            return self._wallet.request(bundle_id, bundle_sha256)

    def mount(self, license: str, bundle_sha256: str) -> dict[str, bool]:
        """Verifies a licence offline and gives its feature gates, or raises InvalidLicense.

        Once a pull has had it issued again, the gates are the new licence's.
        """
        if not isinstance(license, str) or not isinstance(bundle_sha256, str):
            raise TypeError("The licence and the bundle's SHA-256, in hex, must be text.")
        text = license.strip()
        with self._store.reading():
            copies = self._store.copies()
            if (rules := self._current_rules(copies)) is None:
                reason = "no_access" if self._store.wiped_for else "not_pulled"
                raise InvalidLicense(reason, self._reason_to_refuse(None))
            # Setting the clock back to before the last pull must not revive a licence.
            now = max([self._choices.clock(), *(c.pulled_at or 0 for c in copies.values())])
            _, tenant_id, subject = rules.identity
            expected = Expected(tenant_id, subject, bundle_sha256, now)
            signed = self._wallet.settings_of(text, expected)
            if rules.refusal and MEMBERSHIP in rules.cursors:
                raise InvalidLicense("no_access", self._reason_to_refuse(rules))
        try:
            self._wallet.remember(text)
        except ReplicaError as failure:
            log.warning("This licence will not be issued again when settings change: %s", failure)
        return rules.access.profile.gates(signed)

    def _reason_to_refuse(self, rules: _Rules | None) -> str:
        if wiped_for := self._store.wiped_for:
            return f"{CAUSES[wiped_for]}."
        return (rules and rules.refusal) or "The replica holds nothing that this token has pulled."

    def _current_rules(self, copies: Mapping[str, Copy]) -> _Rules | None:
        identity = self._store.identity()
        # A file that another token filled may be about another subject.
        if identity is None or identity.token_digest != self._token_digest:
            self._rules = None
            return None
        names = access_aggregates(copies, self._choices.access_connector)
        read = {kind: copies[name] for kind, name in names.items()}
        cursors = {kind: (copy.id, copy.cursor) for kind, copy in read.items()}
        if self._rules is None or self._rules[:2] != (identity, cursors):
            access = Access(StoredRecords(self._store, read), identity.tenant_id, identity.subject)
            is_whole = identity.subject is None or all(copy.served for copy in read.values())
            refusal = access.refusal if is_whole else "The first pull has not finished."
            self._rules = _Rules(identity, cursors, access, self._flags(names.get(FLAG)), refusal)
        return self._rules

    def _flags(self, aggregate: str | None) -> dict[str | None, Json]:
        """By name. Of several with one name, the latest counts."""
        live = sorted(self.list(aggregate, stale=False), key=updated_at) if aggregate else []
        return {as_id(flag["attributes"].get("flag")): flag["attributes"] for flag in live}

    def _puller(self, on_change: OnChange | None, stop: Event) -> Puller:
        report = on_change or (lambda change: None)
        return Puller(
            self._server, self._store, self._wallet, self._token_digest, self._choices, report, stop
        )
