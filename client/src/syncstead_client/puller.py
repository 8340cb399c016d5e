"""Brings the file up to date, and wipes it when access has ended."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event
from typing import NoReturn

from syncstead_client.access import MEMBERSHIP, access_aggregates, suspends
from syncstead_client.errors import Refused, UnknownAggregate, Wiped, WipeReason
from syncstead_client.server import Page, Server
from syncstead_client.store import Copy, Identity, Store
from syncstead_client.transport import Json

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
    token_digest: str
    choices: Choices
    on_change: OnChange
    # Once set, a pull ends after the page that it is at.
    stop: Event

    def pull_all(self) -> int:
        with self.wiping_when_access_ends():
            offer = self.server.offer()
        wanted = self.choices.aggregates or offer.owner_attributes.keys()
        owners = {name: owner for name, owner in offer.owner_attributes.items() if name in wanted}
        identity = Identity(self.token_digest, offer.tenant_id, offer.subject)
        self._report_resync(self.store.adopt(identity, owners))
        count = self.pull(owners)
        if missing := sorted(wanted - owners.keys()):
            raise UnknownAggregate(f"The server offers this token no {', '.join(missing)}.")
        return count

    def pull(self, aggregates: Collection[str]) -> int:
        """The membership goes first: if it is suspended, nothing else is fetched."""
        known = access_aggregates(self.store.copies(), self.choices.access_connector)
        membership = known.get(MEMBERSHIP)
        in_order = sorted(aggregates, key=lambda name: (name != membership, name))
        with self.wiping_when_access_ends():
            return sum(self._catch_up(name, name == membership) for name in in_order)

    @contextmanager
    def wiping_when_access_ends(self) -> Iterator[None]:
        try:
            yield
        except Refused as refusal:
            if reason := _ENDS_ACCESS.get((refusal.status, refusal.code)):
                self.wipe(reason)
            raise

    def wipe(self, reason: WipeReason) -> NoReturn:
        self._report_resync(self.store.wipe())
        raise Wiped(reason) from None

    def _catch_up(self, aggregate: str, is_membership: bool) -> int:
        count = 0
        while not self.stop.is_set() and (copy := self.store.copy_to_fill(aggregate)):
            asked_at = self.choices.clock()
            if (page := self._next_page(copy)) is None:
                continue
            if is_membership and self._suspends_subject(page):
                self.wipe("membership_suspended")
            if not self.store.store_page(copy, page, asked_at):
                continue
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

    def _report_resync(self, aggregates: Collection[str]) -> None:
        for aggregate in aggregates:
            self.on_change({"type": "resync", "aggregate": aggregate})
