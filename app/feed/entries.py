"""A collection as a compacted log: its resources and its deletes, in order of position.

A follower that sees only some records also gets a delete when a change takes one out of its sight.
That delete has the position of the change, taken from history. The resource's own position would
not do, because it can keep rising while the follower pages.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import array_literal, sql
from app.feed.aggregates import Aggregate
from app.feed.conditions import Condition, conditions_of
from app.feed.cursors import Progress, SyncStale
from app.feed.sight import Sight
from app.mirror.log.erasure import Remains, Span, erased_above
from app.mirror.models import Collection

# An upper estimate of a change's field names, ids, hashes and times.
_ENVELOPE_BYTES = 800


class Upsert(NamedTuple):
    seq: int
    size: int


class Delete(NamedTuple):
    seq: int
    resource_id: UUID
    external_id: str
    occurred_at: datetime

    @property
    def size(self) -> int:
        return _ENVELOPE_BYTES + len(self.external_id.encode())


# Measuring a value decompresses it, so measuring stops once the stored sizes alone fill the page.
_UPSERTS = f"""
SELECT seq, CASE
    WHEN sum(stored) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) > %(max_bytes)s THEN %(max_bytes)s
    ELSE {_ENVELOPE_BYTES} + octet_length(attributes::text)
         + coalesce(octet_length(profile::text), 0)
         + octet_length(json_build_array(external_id, display_name, email)::text)
END
FROM (
    SELECT seq, external_id, display_name, email, attributes, profile,
           pg_column_size(attributes) + pg_column_size(display_name) AS stored
    FROM connector_resource
    WHERE collection_id = %(collection)s AND seq > %(position)s AND {{visible}}
    ORDER BY seq LIMIT %(count)s
) next
ORDER BY seq
"""

_IN_RANGE = "collection_id = %(collection)s AND seq > %(deletes_above)s AND seq <= %(up_to)s"

_TOMBSTONES = f"""
SELECT seq, resource_id, external_id, deleted_at, sealed_remains
FROM resource_tombstone WHERE {_IN_RANGE}
"""

# `since` is the position at which the record came into sight. The follower gets the delete only if
# it may have the record: its previous pass included `since`, or this pass has gone past `since` and
# began before the record left. An erased record's tombstone has no attributes to judge it by.
_DELETES_IN_SIGHT = f"""
SELECT gone.* FROM (
    ({_TOMBSTONES} AND attributes IS NOT NULL AND {{visible}})
    UNION ALL
    SELECT seq, resource_id, external_id, occurred_at, NULL FROM resource_history entry
    WHERE {_IN_RANGE} AND {{entry_leaves}}
) gone, LATERAL (
    SELECT coalesce(
        max(earlier.seq), (SELECT serial FROM connector_resource WHERE id = gone.resource_id), 0
    ) AS since
    FROM resource_history earlier
    WHERE earlier.resource_id = gone.resource_id AND earlier.seq < gone.seq AND {{earlier_enters}}
) seen
WHERE since <= %(base)s OR (since <= %(position)s AND gone.seq > %(began_at)s)
"""

_COUNT_OF_ALL = """
SELECT count(*) FROM (
    SELECT FROM connector_resource WHERE collection_id = %(collection)s AND seq > %(position)s
    UNION ALL
    SELECT FROM resource_tombstone WHERE collection_id = %(collection)s AND seq > %(deletes_above)s
    LIMIT %(count)s
) waiting
"""

_COUNT_IN_SIGHT = """
SELECT (SELECT count(*) FROM ({deletes}) deletes) + count(*) FROM connector_resource
WHERE collection_id = %(collection)s AND seq > %(position)s AND seq <= %(up_to)s AND {visible}
"""

_POSITIONS = """
SELECT seq FROM connector_resource WHERE collection_id = %(collection)s AND {among} AND {visible}
"""

# Without statistics for a new collection, the planner would read and sort all of it for each page.
_WALK_INDEXES = """
SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true)
"""
_PLAN_FREELY = "SET LOCAL enable_seqscan TO DEFAULT; SET LOCAL enable_bitmapscan TO DEFAULT"


def next_entries(
    collection: Collection, sight: Sight, progress: Progress, limit: int, max_bytes: int
) -> tuple[list[Upsert | Delete], bool]:
    """Returns one page, and whether it reaches the head. Needs a REPEATABLE READ transaction."""
    if progress.position == collection.feed_position:
        return [], True
    parameters = _parameters(collection, sight, progress)
    parameters |= {"count": limit + 1, "max_bytes": max_bytes}
    sql(_WALK_INDEXES)
    statement = _UPSERTS.format(visible=_visible(sight))
    upserts = [Upsert(*row) for row in sql(statement, parameters).all()]
    parameters["up_to"] = upserts[-1].seq if len(upserts) > limit else collection.feed_position
    statement = f"{_deletes(sight)} ORDER BY seq LIMIT %(count)s"
    deletes = [
        Delete(seq, resource_id, external_id or Remains.opened(sealed).external_id, occurred_at)
        for seq, resource_id, external_id, occurred_at, sealed in sql(statement, parameters).all()
    ]
    if sight.is_partial:
        deletes += _erasures_in_sight(collection, sight, progress, parameters["up_to"])
    entries: list[Upsert | Delete] = [*upserts, *deletes]
    entries.sort(key=lambda entry: entry.seq)
    page = _within(max_bytes, entries[:limit])
    return page, len(page) == len(entries)


def count_entries(
    collection: Collection, sight: Sight, progress: Progress, effort: int
) -> tuple[int, bool]:
    """How many entries pulls would give, and whether that is all. Raises SyncStale as they would.

    It counts at most `effort` entries. For a partial sight, it looks at that many positions.
    """
    up_to = progress.position + effort
    statement, erasures = _COUNT_OF_ALL, []
    if sight.is_partial:
        statement = _COUNT_IN_SIGHT.format(deletes=_deletes(sight), visible=_visible(sight))
        erasures = list(_erasures_in_sight(collection, sight, progress, up_to))
    parameters = _parameters(collection, sight, progress) | {"count": effort, "up_to": up_to}
    sql(_WALK_INDEXES)
    count = sql(statement, parameters).scalar_one()
    sql(_PLAN_FREELY)
    is_all = up_to >= collection.feed_position or (not sight.is_partial and count < effort)
    return count + len(erasures), is_all


def visible_positions(aggregate: Aggregate, among: Sequence[int] | None = None) -> set[int]:
    """The positions of the resources, live or stale, that the aggregate's token sees."""
    if aggregate.collection is None or aggregate.has_lost_status:
        return set()
    statement = _POSITIONS.format(
        among="true" if among is None else "seq = ANY(%(among)s::bigint[])",
        visible=_visible(aggregate.sight),
    )
    parameters = {"collection": aggregate.collection.id, "among": array_literal(among or ())}
    return set(sql(statement, parameters | _sight_parameters(aggregate.sight)).scalars())


def _visible(sight: Sight) -> str:
    """SQL for a resource or a tombstone."""
    return " AND ".join(one.is_met_by("attributes") for one in conditions_of(sight)) or "true"


def _deletes(sight: Sight) -> str:
    if not sight.is_partial:
        return _TOMBSTONES
    conditions = conditions_of(sight)
    leaves = [_any_of(one.ends_in("entry.changes") for one in conditions)]
    # A lone condition that ends was met. With several, another may have hidden the record already.
    if len(conditions) > 1:
        leaves += map(_was_met_before_entry, conditions)
    return _DELETES_IN_SIGHT.format(
        visible=_visible(sight),
        entry_leaves=" AND ".join(leaves),
        # All were met when it left, so it came into sight when the last of them began to be.
        earlier_enters=_any_of(one.begins_in("earlier.changes") for one in conditions),
    )


def _was_met_before_entry(condition: Condition) -> str:
    """An entry holds only what changed. So the value is the one that the attribute's next change
    replaced, or else its last. Earlier entries could not tell: they may be past their retention."""
    is_met = condition.is_met_by("attributes")
    return f"""coalesce(
        (
            SELECT {condition.accepts("change -> 'old'")}
            FROM resource_history later, json_array_elements(later.changes) AS change
            WHERE later.resource_id = entry.resource_id AND later.seq >= entry.seq
              AND {condition.is_about("change")}
            ORDER BY later.seq LIMIT 1
        ),
        (SELECT {is_met} FROM connector_resource WHERE id = entry.resource_id),
        (SELECT {is_met} FROM resource_tombstone WHERE resource_id = entry.resource_id)
    )"""


def _any_of(tests: Iterable[str]) -> str:
    return f"({' OR '.join(tests)})"


def _parameters(collection: Collection, sight: Sight, progress: Progress) -> dict[str, Any]:
    return {
        "collection": collection.id,
        "position": progress.position,
        "base": progress.base,
        "began_at": progress.began_at,
        "deletes_above": progress.deletes_above,
        **_sight_parameters(sight),
    }


def _sight_parameters(sight: Sight) -> dict[str, Any]:
    return {name: value for one in conditions_of(sight) for name, value in one.parameters.items()}


def _erasures_in_sight(
    collection: Collection, sight: Sight, progress: Progress, up_to: int
) -> Iterator[Delete]:
    """`_DELETES_IN_SIGHT` for erased records, whose past only their sealed tombstones know."""
    for tombstone in erased_above(collection.id, progress.deletes_above):
        remains = Remains.opened(tombstone.sealed_remains)
        for since, until in _spans_in_sight(sight, remains, Span(0, tombstone.seq or 0)):
            in_this_pass = since <= progress.position and until > progress.began_at
            may_have_it = since <= progress.base or in_this_pass
            if may_have_it and progress.deletes_above < until <= up_to:
                yield Delete(
                    until, tombstone.resource_id, remains.external_id, tombstone.deleted_at
                )


def _spans_in_sight(sight: Sight, remains: Remains, life: Span) -> list[Span]:
    spans = [life]
    if owner := sight.owner:
        if owner.attribute not in remains.owners:
            raise SyncStale("A record was erased while no token had this one's ownerAttribute.")
        owned = remains.owners[owner.attribute]
        spans = [Span(since, until) for subject, since, until in owned if subject == owner.subject]
    for status in sight.except_status:
        if spans and status not in remains.statuses:
            raise SyncStale("A record was erased while no token had this one's exceptStatus.")
        for hidden in remains.statuses.get(status, ()):
            spans = [part for span in spans for part in span.without(hidden)]
    return spans


def _within(max_bytes: int, entries: list[Upsert | Delete]) -> list[Upsert | Delete]:
    """Always keeps the first entry, however large, or the follower could never get past it."""
    total = 0
    for count, entry in enumerate(entries):
        total += entry.size
        if count and total > max_bytes:
            return entries[:count]
    return entries
