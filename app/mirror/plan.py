"""Works out what a batch would change, without changing it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from app.core.database import sql
from app.core.packed_arrays import texts
from app.core.records import Record
from app.mirror.models import Collection


@dataclass(frozen=True)
class Origin:
    # run, webhook, push, upload, approval or cleanup
    source: str
    source_id: str | None
    # When it was true: a page's request was sent, an event occurred, a push was accepted.
    observed_at: datetime
    # When it reached us, if that was later.
    arrived_at: datetime | None = None

    @property
    def confirmed_at(self) -> datetime:
        return self.arrived_at or self.observed_at


@dataclass(frozen=True)
class Batch:
    """An external id stands in at most one of the lists, and only once."""

    records: Sequence[Record] = ()
    # Records that were there but could not be stored. Their resources count as seen.
    rejected_ids: Sequence[str] = ()
    # Removed or filtered out, says a listing. They are only noted: the guard comes first.
    dropped_ids: Sequence[str] = ()
    stale_ids: Sequence[str] = ()
    deleted_ids: Sequence[str] = ()
    # These two were weighed against newer knowledge already, and keep their `observed_at`.
    settled_ids: Sequence[str] = ()
    purged_ids: Sequence[str] = ()
    # No resource is added or restored once this many are live.
    capacity: int | None = None
    # False for a full pass, which must write no unchanged row.
    stamp_unchanged: bool = True


@dataclass
class Plan:
    added: list[Record] = field(default_factory=list)
    # Changed, or stale and now back.
    updated: list[Record] = field(default_factory=list)
    unchanged: int = 0
    over_capacity: int = 0
    # The rest are external ids.
    stamped: list[str] = field(default_factory=list)
    staled: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    # Gone, says an event, and never mirrored.
    unknown_gone: list[str] = field(default_factory=list)
    # Left alone, because something newer is known of them.
    outdated: list[str] = field(default_factory=list)
    seen_serials: list[int] = field(default_factory=list)
    dropped_serials: list[int] = field(default_factory=list)


class _Known(NamedTuple):
    external_id: str
    serial: int
    sync_hash: bytes
    stale: bool
    absent: bool
    newer: bool


# LATERAL with a LIMIT leaves the planner one choice, whatever it believes of the collection's size.
_KNOWN = """
SELECT r.* FROM unnest(%(ids)s::text[]) AS wanted(id), LATERAL (
    SELECT external_id, serial, sync_hash,
           stale_since IS NOT NULL, absence IS NOT NULL, observed_at > %(observed_at)s
    FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id = wanted.id
    LIMIT 1
) r
"""

_DELETED_SINCE = """
SELECT external_id FROM resource_tombstone
WHERE external_id = ANY(%(ids)s::text[]) AND collection_id = %(collection)s
  AND observed_at > %(observed_at)s
"""


def plan_batch(collection: Collection, origin: Origin, batch: Batch) -> Plan:
    known = _look_up(collection, origin, batch)
    plan = Plan()
    _plan_records(plan, collection, origin, batch, known)
    _plan_sightings(plan, batch, known)
    _plan_departures(plan, batch, known)
    return plan


def _look_up(collection: Collection, origin: Origin, batch: Batch) -> dict[str, _Known]:
    ids = [record.external_id for record in batch.records]
    ids += [*batch.rejected_ids, *batch.dropped_ids, *batch.stale_ids, *batch.deleted_ids]
    ids += [*batch.settled_ids, *batch.purged_ids]
    parameters = {
        "ids": texts(ids),
        "connector": collection.connector_id,
        "type": collection.resource_type,
        "observed_at": origin.observed_at,
    }
    return {row[0]: _Known(*row) for row in sql(_KNOWN, parameters).all()}


def _deleted_since(collection: Collection, origin: Origin, ids: list[str]) -> set[str]:
    if not ids:
        return set()
    parameters = {"ids": texts(ids), "collection": collection.id, "observed_at": origin.observed_at}
    return set(sql(_DELETED_SINCE, parameters).scalars())


def _plan_records(
    plan: Plan, collection: Collection, origin: Origin, batch: Batch, known: dict[str, _Known]
) -> None:
    new_ids = [record.external_id for record in batch.records if record.external_id not in known]
    deleted_since = _deleted_since(collection, origin, new_ids)
    room = len(batch.records) if batch.capacity is None else batch.capacity - collection.live_count
    for record in batch.records:
        stored = known.get(record.external_id)
        if stored is not None:
            plan.seen_serials.append(stored.serial)
        if stored.newer if stored else record.external_id in deleted_since:
            plan.outdated.append(record.external_id)
        elif stored is None or stored.stale:
            if room > 0:
                (plan.added if stored is None else plan.updated).append(record)
            else:
                plan.over_capacity += 1
            room -= 1
        elif stored.sync_hash != record.sync_hash:
            plan.updated.append(record)
        else:
            plan.unchanged += 1
            if batch.stamp_unchanged or stored.absent:
                plan.stamped.append(record.external_id)


def _plan_sightings(plan: Plan, batch: Batch, known: dict[str, _Known]) -> None:
    for stored in _among(known, batch.rejected_ids):
        plan.seen_serials.append(stored.serial)
        if stored.absent and not stored.newer:
            plan.stamped.append(stored.external_id)
    plan.dropped_serials = [s.serial for s in _among(known, batch.dropped_ids) if not s.stale]


def _plan_departures(plan: Plan, batch: Batch, known: dict[str, _Known]) -> None:
    plan.staled = [s.external_id for s in _among(known, batch.settled_ids) if not s.stale]
    plan.deleted = [s.external_id for s in _among(known, batch.purged_ids)]
    for stored in _among(known, batch.stale_ids):
        if stored.newer:
            plan.outdated.append(stored.external_id)
        elif not stored.stale:
            plan.staled.append(stored.external_id)
    for stored in _among(known, batch.deleted_ids):
        (plan.outdated if stored.newer else plan.deleted).append(stored.external_id)
    plan.unknown_gone = [id_ for id_ in (*batch.stale_ids, *batch.deleted_ids) if id_ not in known]


def _among(known: dict[str, _Known], ids: Sequence[str]) -> list[_Known]:
    return [known[external_id] for external_id in ids if external_id in known]
