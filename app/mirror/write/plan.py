"""Works out what a batch would change, without changing it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from app.core.database import sql
from app.core.packed_arrays import packed, texts
from app.mirror.models import REJECTED, Collection
from app.records.record import Record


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
    # Records that were there but could not be stored. Their resources are seen, but out of date.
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
    # Whether to write down that the dropped are gone, also where no live resource has their id.
    stamp_dropped: bool = False
    # The serials of resources that a full pass found unchanged without reading their records.
    recognised: Sequence[int] = ()
    # A hint that none of the records has a resource yet. If it is wrong, that costs only time.
    probably_new: bool = False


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
    # Gone, says an event, and stale already.
    still_gone: list[str] = field(default_factory=list)
    # Live, and now out of date; and whether any of them was not so before.
    rejected: list[str] = field(default_factory=list)
    newly_rejected: bool = False
    # Came, as records or rejected, and neither have a resource nor get one.
    unstored: list[str] = field(default_factory=list)
    # Left alone, because something newer is known of them.
    outdated: list[str] = field(default_factory=list)
    seen_serials: list[int] = field(default_factory=list)
    dropped_serials: list[int] = field(default_factory=list)
    # The feed position at which each record stands. The writer adds those that it writes.
    positions: dict[str, int] = field(default_factory=dict)


class _Known(NamedTuple):
    external_id: str
    serial: int
    stale: bool
    absence: str | None
    newer: bool
    older: bool


# How a record compares with its resource, in one letter.
_NEW, _OUTDATED, _RESTORED, _CHANGED, _SEEN_AGAIN, _SAME = "norcas"

# LATERAL with a LIMIT leaves the planner one choice, whatever it believes of the collection's size.
_RESOURCE = """
LATERAL (
    SELECT serial, seq, sync_hash, stale_since IS NOT NULL AS stale, absence,
           observed_at > %(observed_at)s AS newer, observed_at < %(observed_at)s AS older
    FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id = wanted.id
    LIMIT 1
) r
"""

_KNOWN = f"""
SELECT wanted.id, serial, stale, absence, newer, older
FROM unnest(%(ids)s::text[]) wanted(id), {_RESOURCE}
"""

# One row for the whole batch: a row for each record would keep Python busier than PostgreSQL.
_COMPARE = f"""
SELECT string_agg(
           CASE WHEN serial IS NULL THEN '{_NEW}' WHEN newer THEN '{_OUTDATED}'
                WHEN stale THEN '{_RESTORED}' WHEN sync_hash <> hash THEN '{_CHANGED}'
                WHEN absence IS NOT NULL THEN '{_SEEN_AGAIN}' ELSE '{_SAME}' END,
           '' ORDER BY place
       ),
       coalesce(array_agg(serial) FILTER (WHERE serial IS NOT NULL), '{{}}'),
       array_agg(seq ORDER BY place)
FROM unnest(%(ids)s::text[], %(hashes)s::bytea[]) WITH ORDINALITY wanted(id, hash, place)
LEFT JOIN {_RESOURCE} ON true
"""

# The subquery keeps the planner from making an estimate for each id, which outlasts the query.
_DELETED_SINCE = """
SELECT external_id FROM resource_tombstone
WHERE external_id = ANY((SELECT %(ids)s::text[])::text[]) AND collection_id = %(collection)s
  AND observed_at > %(observed_at)s
"""


def plan_batch(collection: Collection, origin: Origin, batch: Batch) -> Plan:
    parameters = _parameters(collection, origin)
    plan = Plan()
    if batch.records:
        verdicts, plan.seen_serials, positions = _compare(batch.records, parameters)
        _plan_records(plan, batch, zip(verdicts, positions, strict=True), collection.live_count)
    known = _look_up(batch, parameters)
    _plan_sightings(plan, batch, known)
    _plan_departures(plan, batch, known)
    return plan


def plan_as_new(collection: Collection, origin: Origin, batch: Batch) -> Plan | None:
    """Looks up no resource, so the insert may fail. None if there is more to do than to add."""
    if batch.capacity is not None or batch.recognised or _ids_without_records(batch):
        return None
    ids = texts([record.external_id for record in batch.records])
    if sql(_DELETED_SINCE, _parameters(collection, origin) | {"ids": ids}).first():
        return None
    return Plan(added=list(batch.records))


def _parameters(collection: Collection, origin: Origin) -> dict[str, Any]:
    return {
        "collection": collection.id,
        "connector": collection.connector_id,
        "type": collection.resource_type,
        "observed_at": origin.observed_at,
    }


def _compare(
    records: Sequence[Record], parameters: dict[str, Any]
) -> tuple[str, list[int], list[int]]:
    """A verdict for each record, the serials of those that have a resource, and its position."""
    ids = [record.external_id for record in records]
    by_id = parameters | {"ids": texts(ids)}
    hashes = packed("bytea", [record.sync_hash for record in records])
    verdicts, serials, positions = sql(_COMPARE, by_id | {"hashes": hashes}).one()
    if _NEW in verdicts and (deleted_since := set(sql(_DELETED_SINCE, by_id).scalars())):
        verdicts = "".join(
            _OUTDATED if verdict == _NEW and id_ in deleted_since else verdict
            for id_, verdict in zip(ids, verdicts, strict=True)
        )
    return verdicts, serials, positions


def _ids_without_records(batch: Batch) -> list[str]:
    ids = [*batch.rejected_ids, *batch.dropped_ids, *batch.stale_ids, *batch.deleted_ids]
    return [*ids, *batch.settled_ids, *batch.purged_ids]


def _look_up(batch: Batch, parameters: dict[str, Any]) -> dict[str, _Known]:
    ids = _ids_without_records(batch)
    rows = sql(_KNOWN, parameters | {"ids": texts(ids)}).all() if ids else ()
    return {row[0]: _Known(*row) for row in rows}


def _plan_records(
    plan: Plan, batch: Batch, verdicts: Iterable[tuple[str, int]], live_count: int
) -> None:
    room = len(batch.records) if batch.capacity is None else batch.capacity - live_count
    for record, (verdict, position) in zip(batch.records, verdicts, strict=True):
        if verdict in (_SAME, _SEEN_AGAIN):
            plan.unchanged += 1
            plan.positions[record.external_id] = position
            if batch.stamp_unchanged or verdict == _SEEN_AGAIN:
                plan.stamped.append(record.external_id)
        elif verdict == _CHANGED:
            plan.updated.append(record)
        elif verdict != _OUTDATED and room > 0:
            (plan.added if verdict == _NEW else plan.updated).append(record)
            room -= 1
        else:
            _plan_to_leave_out(plan, record, verdict, has_resource=position is not None)


def _plan_to_leave_out(plan: Plan, record: Record, verdict: str, has_resource: bool) -> None:
    if verdict == _OUTDATED:
        plan.outdated.append(record.external_id)
    else:
        plan.over_capacity += 1
    if not has_resource:
        plan.unstored.append(record.external_id)


def _plan_sightings(plan: Plan, batch: Batch, known: dict[str, _Known]) -> None:
    plan.unchanged += len(batch.recognised)
    plan.seen_serials += batch.recognised
    for stored in _among(known, batch.rejected_ids):
        plan.seen_serials.append(stored.serial)
        # Not if the same job or page has also brought a sound record of it.
        if stored.older and not stored.stale:
            plan.rejected.append(stored.external_id)
            plan.newly_rejected |= stored.absence != REJECTED
    plan.unstored += [id_ for id_ in batch.rejected_ids if id_ not in known]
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
    gone = [*batch.stale_ids, *(batch.dropped_ids if batch.stamp_dropped else ())]
    plan.still_gone = [s.external_id for s in _among(known, gone) if s.stale and s.older]
    plan.unknown_gone = [id_ for id_ in (*gone, *batch.deleted_ids) if id_ not in known]


def _among(known: dict[str, _Known], ids: Sequence[str]) -> list[_Known]:
    return [known[external_id] for external_id in ids if external_id in known]
