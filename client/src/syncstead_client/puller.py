"""Brings the file up to date, and wipes it when access has ended."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event
from typing import NoReturn

from syncstead_client.access import (
    DECISIVE_TYPES,
    MEMBERSHIP,
    PROFILE,
    Profile,
    access_aggregates,
    suspends,
)
from syncstead_client.errors import Refused, UnknownAggregate, Unreachable, Wiped, WipeReason
from syncstead_client.server import Page, Server
from syncstead_client.store import Copy, Identity, Store, StoredRecords
from syncstead_client.transport import Json
from syncstead_client.wallet import Wallet

log = logging.getLogger("syncstead_client")

OnChange = Callable[[Json], object]

_ENDS_ACCESS: dict[tuple[int, str], WipeReason] = {
    (401, "unauthorized"): "token_revoked",
    (403, "tenant_suspended"): "workspace_suspended",
}
_VOIDS_CURSOR = {(410, "sync_stale"), (422, "validation_error")}


@dataclass(frozen=True)
class Choices:
    # None for all that the token may follow.
    aggregates: frozenset[str] | None
    access_connector: str | None
    page_size: int
    clock: Callable[[], float]


@dataclass(frozen=True)
class Puller:
    server: Server
    store: Store
    wallet: Wallet
    token_digest: str
    choices: Choices
    on_change: OnChange
    # Once set, a pull ends after the page that it is at.
    stop: Event

    def pull_all(self) -> int:
        wipe_count = self.store.wipe_count
        with self.wiping_when_access_ends():
            offer = self.server.offer()
        wanted = self.choices.aggregates or offer.owner_attributes.keys()
        owners = {name: owner for name, owner in offer.owner_attributes.items() if name in wanted}
        identity = Identity(self.token_digest, offer.tenant_id, offer.subject)
        self._report_resync(self.store.adopt(identity, owners, wipe_count))
        count = self.pull(owners)
        if self.store.wipe_count != wipe_count:
            return count
        self.store.wiped_for = None
        if offer.subject is not None and not self.stop.is_set():
            self._fetch_keys()
        if missing := sorted(wanted - owners.keys()):
            raise UnknownAggregate(f"The server offers this token no {', '.join(missing)}.")
        return count

    def pull(self, aggregates: Collection[str]) -> int:
        """The membership and the profile go first: if one is suspended, no more is fetched. What
        else checks read comes next, so that no other failure can hold up a revocation."""
        known = access_aggregates(self.store.copies(), self.choices.access_connector)
        kinds = {name: kind for kind, name in known.items()}
        first = [known[kind] for kind in DECISIVE_TYPES if known.get(kind) in aggregates]
        in_order = [*first, *sorted(set(aggregates).difference(first))]
        with self.wiping_when_access_ends():
            count = sum(self._catch_up(name, kinds.get(name)) for name in in_order)
        if PROFILE in known and not self.stop.is_set():
            self._renew_licenses(known[PROFILE])
        return count

    @contextmanager
    def wiping_when_access_ends(self) -> Iterator[None]:
        try:
            yield
        except Refused as refusal:
            if reason := _ENDS_ACCESS.get((refusal.status, refusal.code)):
                self.wipe(reason)
            raise

    def wipe(self, reason: WipeReason) -> NoReturn:
        self._report_resync(self.store.wipe(reason))
        raise Wiped(reason) from None

    def _catch_up(self, aggregate: str, kind: str | None) -> int:
        count = 0
        while not self.stop.is_set() and (copy := self.store.copy_to_fill(aggregate)):
            asked_at = self.choices.clock()
            if (page := self._next_page(copy)) is None:
                continue
            if kind == MEMBERSHIP and self._suspends_subject(page):
                self.wipe("membership_suspended")
            if not self.store.store_page(copy, page, asked_at):
                continue
            # Which profile counts depends on all of them, so a page alone cannot tell.
            profile = self._profile(aggregate) if kind == PROFILE and page.complete else None
            if profile and profile.is_suspended:
                self.wipe("profile_suspended")
            count += len(page.changes)
            for change in page.changes:
                self.on_change(change)
            if page.complete:
                break
        return count

    def _next_page(self, copy: Copy) -> Page | None:
        try:
            return self.server.page(copy.aggregate, copy.cursor, self.choices.page_size)
        except Refused as refusal:
            if copy.cursor is None or (refusal.status, refusal.code) not in _VOIDS_CURSOR:
                raise
        self.store.start_snapshot(copy)
        self._report_resync([copy.aggregate])
        return None

    def _suspends_subject(self, page: Page) -> bool:
        identity = self.store.identity()
        entities = (change["entity"] for change in page.changes if change["type"] == "upsert")
        return any(suspends(entity, identity.subject if identity else None) for entity in entities)

    def _profile(self, aggregate: str) -> Profile | None:
        with self.store.reading():
            identity, copy = self.store.identity(), self.store.copies().get(aggregate)
            if identity is None or copy is None or not copy.served:
                return None
            return Profile(StoredRecords(self.store, {PROFILE: copy}), identity.subject)

    def _renew_licenses(self, profiles: str) -> None:
        if (profile := self._profile(profiles)) and profile.exists and not profile.is_stale:
            for report in self.wallet.renew_outdated(profile.settings):
                self.on_change(report)

    def _fetch_keys(self) -> None:
        """The records count without them, and an older server has none."""
        try:
            with self.wiping_when_access_ends():
                self.wallet.fetch_keys()
        except (Refused, Unreachable) as failure:
            log.info("The keys for licences cannot be fetched: %s", failure)

    def _report_resync(self, aggregates: Collection[str]) -> None:
        for aggregate in aggregates:
            self.on_change({"type": "resync", "aggregate": aggregate})
