"""The guard on mass changes: counts what a listing or job would lose, then holds it or warns."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from itertools import groupby
from typing import Any
from uuid import UUID

from app.accounts import audit
from app.collections.config_fields import ConfigFields
from app.collections.guard.losses import (
    BLANKED,
    DEACTIVATED,
    EMPTIED,
    KINDS,
    find_losses,
    meanwhile,
)
from app.collections.stats import Stats
from app.collections.warnings import SyncWarning, raise_warning
from app.connectors.slices import wake_once
from app.core.clock import now
from app.core.database import after_commit
from app.core.text import counted
from app.mirror.models import JUDGE, Collection
from app.mirror.read.groups.memberships import count_memberships
from app.mirror.write import guard_steps, held_changes
from app.mirror.write.apply import apply
from app.mirror.write.departures import count_not_inactive
from app.mirror.write.held_changes import Amount, Kept, count_to_be_held
from app.mirror.write.listings import Tally
from app.mirror.write.plan import Origin, Plan
from app.records.shaper import Shaper

ABANDONED_JOB = "app.ops.abandoned_losses.decide_abandoned"
_WORDS = {
    DEACTIVATED: ("user was deactivated", "users were deactivated"),
    EMPTIED: (
        "membership went with a list that was emptied",
        "memberships went with lists that were emptied",
    ),
    BLANKED: ("record lost its email, name or status", "records lost their email, name or status"),
}


def abandon_losses(connector_id: UUID, collection_id: UUID) -> None:
    """Has a worker decide, and do, what the caller leaves undecided or undone."""
    if held_changes.has_undecided(collection_id) or guard_steps.has_steps(collection_id):
        after_commit(partial(wake_once, ABANDONED_JOB, connector_id))


@dataclass
class ChangeGuard:
    """Works in the caller's transaction, which has locked the collection.

    Each plan goes through `sift`. At the end comes `decide`, then `write_some` until it is done.
    """

    config_fields: ConfigFields
    shaper: Shaper
    dry_run: bool = False
    # A dry run stores no rows, so it keeps each resource's losses here.
    previewed: dict[str, Mapping[str, int]] = field(default_factory=dict)
    # Those that `count_previewed` has taken: how many resources have each set of losses.
    _counted: Counter[frozenset[tuple[str, int]]] = field(default_factory=Counter)

    @property
    def holds(self) -> bool:
        return self.config_fields.mass_changes == "hold"

    def sift(self, plan: Plan, tally: Tally, renews: bool = True, replaces: bool = True) -> None:
        """Takes the plan's losses out of it, or under `warn` only counts them.

        The options are those of `held_changes.set_aside`.
        """
        records = [*plan.updated, *plan.rederived]
        # A first load has nothing to lose.
        if not records or not tally.live_at_start or self.config_fields.removal_guard is None:
            return
        stored = plan.stored([record.external_id for record in records])
        pairs = [(stored[record.external_id], record) for record in records]
        if not (asides := find_losses(self.shaper, plan.collection.connector_id, pairs)):
            return
        if self.dry_run:
            self.previewed |= {aside.record.external_id: aside.losses for aside in asides}
        elif self.holds:
            held_changes.set_aside(plan, asides, tally.id, replaces, renews)
        else:
            # At once, so that the warning stands even if the listing never ends.
            self._warn_if_mass(plan.collection, tally, _sum(aside.losses for aside in asides))

    def count_previewed(self) -> None:
        """Keeps only numbers of the losses so far. For a dry run in which no id can come again."""
        self._counted, self.previewed = self._all_counted(), {}

    def decide(self, collection: Collection, tally: Tally, stats: Stats) -> list[SyncWarning]:
        """Holds the kinds of loss that are a mass change, and releases the others."""
        if self.dry_run:
            return self._preview(collection, tally, stats)
        held_changes.reopen(collection, tally.id, tally.held)
        amounts = held_changes.amounts(collection, tally.id)
        coming = [one for one in amounts if one.is_of_tally and one.awaits_verdict]
        mass: list[str] = []
        still_mass: list[str] = []
        if not self.holds:
            # Any were set aside before the config was changed to `warn`.
            self._warn_if_mass(collection, tally, _by_kind(coming))
        elif coming:
            still_mass = self._hold_or_release(collection, tally, amounts, coming)
            mass = tally.held
        stats.held_changes = 0
        if amounts:
            stats.held_changes = count_to_be_held(collection, tally.id, mass, still_mass)
        if coming:
            _judge(collection, {"tally": str(tally.id), "mass": mass, "still_mass": still_mass})
        if coming and stats.held_changes:
            held = {"resourceType": collection.resource_type, "count": stats.held_changes}
            audit.record("changes_held", collection.connector_id, None, **held)
        return warnings_of(tally)

    def conclude(self, collection: Collection, tally: Tally, stats: Stats) -> list[SyncWarning]:
        """Decides, and writes all that is released, for a caller with a single batch of records."""
        warnings = self.decide(collection, tally, stats)
        self.write_decided(collection, stats)
        abandon_losses(collection.connector_id, collection.id)
        return warnings

    def write_some(self, collection: Collection, stats: Stats) -> bool:
        """Does a batch of whatever has been decided. Returns whether there was any."""
        if self.dry_run:
            return False
        if self._write_batch(collection, stats):
            return True
        if not guard_steps.take_step(collection):
            return False
        self._write_batch(collection, stats)
        return True

    def write_decided(self, collection: Collection, stats: Stats) -> None:
        """Writes the records that the last step has released, which are at most one step's."""
        while not self.dry_run and self._write_batch(collection, stats):
            pass

    def _write_batch(self, collection: Collection, stats: Stats) -> bool:
        batch = held_changes.next_decided(collection)
        for plan, rows in plans_for(collection, batch):
            stored = plan.stored([row.external_id for row in rows])
            for row in rows:
                old, record = stored[row.external_id], self.shaper.shape_one(row.record)
                if row.held_kinds:
                    record = meanwhile(self.shaper, old, record, row.losses, row.held_kinds)
                plan.rewrite(record)
            apply(plan)
            stats.updated += len(plan.updated)
        if batch:
            held_changes.keep_holding(collection, [r.external_id for r in batch if r.held_kinds])
            held_changes.finish(collection, [r.external_id for r in batch if not r.held_kinds])
        return bool(batch)

    def _hold_or_release(
        self, collection: Collection, tally: Tally, amounts: list[Amount], coming: list[Amount]
    ) -> list[str]:
        """Notes in the tally which kinds are held. Returns the kinds whose earlier holds stand."""
        held_before = [one for one in amounts if one.is_held and one not in coming]
        own = _by_kind([*coming, *(one for one in held_before if one.is_of_tally)])
        # A kind stays a mass change for the rest of its listing, even if the hold is dismissed.
        tally.held = sorted({*tally.held, *self._mass_kinds(collection, tally, own)})
        # A listing may bring only a few of those that are held. They wait as long as the others.
        still_mass = self._mass_kinds(collection, tally, _by_kind([*coming, *held_before]))
        released = [
            one
            for one in coming
            if one.kind not in tally.held and not (one.is_held and one.kind in still_mass)
        ]
        self._note_applied(collection, tally, _by_kind(released))
        return still_mass

    def _note_applied(self, collection: Collection, tally: Tally, losses: Counter[str]) -> None:
        tally.applied = dict(Counter(tally.applied) + losses)
        guard = self.config_fields.removal_guard
        if guard and any(guard.is_exceeded_by(tally.applied[kind], 0) for kind in losses):
            collection.losses_in_doubt_at = now()

    def _warn_if_mass(self, collection: Collection, tally: Tally, coming: Counter[str]) -> None:
        tally.reported = sorted({*tally.reported, *self._mass_kinds(collection, tally, coming)})
        self._note_applied(collection, tally, coming)
        if coming.keys() & tally.reported:
            raise_warning(collection, _warning(tally.applied, tally.reported), complete=True)

    def _all_counted(self) -> Counter[frozenset[tuple[str, int]]]:
        return self._counted + Counter(frozenset(lost.items()) for lost in self.previewed.values())

    def _preview(self, collection: Collection, tally: Tally, stats: Stats) -> list[SyncWarning]:
        alike = [(dict(lost), count) for lost, count in self._all_counted().items()]
        amounts = _sum({kind: n * count for kind, n in lost.items()} for lost, count in alike)
        mass = self._mass_kinds(collection, tally, amounts)
        if not self.holds:
            return [_warning(amounts, mass)] if mass else []
        held = sum(count for lost, count in alike if lost.keys() & mass)
        stats.updated = max(0, stats.updated + stats.held_changes - held)
        stats.held_changes = held
        return []

    def _mass_kinds(self, collection: Collection, tally: Tally, coming: Counter[str]) -> list[str]:
        """The kinds that meet the guard's counts, counting the `coming` losses too."""
        guard = self.config_fields.removal_guard
        amounts = Counter(tally.applied) + coming
        return [
            kind
            for kind in KINDS
            if guard
            and coming[kind]
            # Finding the total may take a scan, so it is left out where no total would do.
            and guard.is_exceeded_by(amounts[kind], amounts[kind])
            and guard.is_exceeded_by(amounts[kind], _total(collection, tally, kind, amounts[kind]))
        ]


def warnings_of(tally: Tally) -> list[SyncWarning]:
    return [_warning(tally.applied, tally.reported)] if tally.reported else []


def plans_for(collection: Collection, batch: list[Kept]) -> Iterable[tuple[Plan, list[Kept]]]:
    """An empty plan for each run or job that brought some of the rows, so that history names it."""

    def source(row: Kept) -> tuple[str, str]:
        return row.source, row.source_id or ""

    for _, grouped in groupby(sorted(batch, key=source), key=source):
        rows = list(grouped)
        origin = Origin(rows[0].source, rows[0].source_id, now())
        yield Plan(collection, origin, is_settlement=True), rows


def _judge(collection: Collection, verdict: dict[str, Any]) -> None:
    """The first rows at once, so that a few need not wait behind a large approval."""
    if held_changes.decide_some(collection, datetime.max.replace(tzinfo=UTC), **verdict):
        guard_steps.queue_step(collection, JUDGE, **verdict)


def _total(collection: Collection, tally: Tally, kind: str, amount: int) -> int:
    """What the guard's percentage is of, for that `amount` of losses."""
    applied = tally.applied.get(kind, 0)
    if kind == EMPTIED:
        tally.memberships = tally.memberships or count_memberships(collection) + applied
        return tally.memberships
    if kind == DEACTIVATED:
        tally.not_inactive = tally.not_inactive or count_not_inactive(collection) + applied
        if amount >= tally.not_inactive:
            # Nobody would be left. Years of leavers in the same file must not hide that.
            return min(amount, tally.live_at_start)
    return tally.live_at_start


def _by_kind(amounts: Iterable[Amount]) -> Counter[str]:
    return _sum({one.kind: one.amount} for one in amounts)


def _sum(losses: Iterable[Mapping[str, int]]) -> Counter[str]:
    total = Counter[str]()
    for one in losses:
        total.update(one)
    return total


def _warning(amounts: Mapping[str, int], kinds: list[str]) -> SyncWarning:
    seen = " and ".join(counted(amounts[kind], *_WORDS[kind]) for kind in KINDS if kind in kinds)
    message = (
        f"All at once, {seen}. This was applied. If the source was at fault, correct it and sync "
        "again; then dismiss this. The collection's settings say whether such changes wait."
    )
    return SyncWarning("mass_change", message, sum(amounts[k] for k in kinds), is_about_others=True)
