"""A collection as a compacted log: its resources and its deletes, in order of position.

A follower that sees only one owner's records also gets a delete when a record changes owner. That
delete has the position of the change, taken from history. The resource's own position would not do,
because it can keep rising while the follower pages.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import sql
from app.feed.aggregates import Aggregate, Owner
from app.feed.cursors import Progress, SyncStale
from app.mirror.log.erasure import Remains, erased_above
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


def _is_subject(value: str) -> str:
    """SQL that compares a JSON value with the subject. A number matches by its digits."""
    return f"""coalesce(
        json_typeof({value}) IN ('string', 'number') AND ({value}) #>> '{{}}' = %(subject)s, false
    )"""


def _owner_changed(changes: str, was: str, is_not: str) -> str:
    return f"""strpos({changes}::text, %(needle)s) > 0 AND EXISTS (
        SELECT FROM json_array_elements({changes}) AS change
        WHERE change ->> 'field' = 'attributes.' || %(attribute)s
          AND {_is_subject(f"change -> '{was}'")} AND NOT {_is_subject(f"change -> '{is_not}'")}
    )"""


# The substring test rules out nearly every row before the far slower parsing of its JSON.
_OWNED = f"""
strpos(attributes::text, %(needle)s) > 0 AND {_is_subject("attributes -> %(attribute)s::text")}
"""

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

# `since` is the position at which the subject became the record's owner. The follower gets the
# delete only if it may have the record: its previous pass included `since`, or this pass has gone
# past `since` and began before the record left.
_OWNED_DELETES = f"""
SELECT gone.* FROM (
    ({_TOMBSTONES} AND {_OWNED})
    UNION ALL
    SELECT seq, resource_id, external_id, occurred_at, NULL FROM resource_history
    WHERE {_IN_RANGE} AND {_owner_changed("changes", was="old", is_not="new")}
) gone, LATERAL (
    SELECT coalesce(
        max(earlier.seq), (SELECT serial FROM connector_resource WHERE id = gone.resource_id), 0
    ) AS since
    FROM resource_history earlier
    WHERE earlier.resource_id = gone.resource_id AND earlier.seq < gone.seq
      AND {_owner_changed("earlier.changes", was="new", is_not="old")}
) owned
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

_COUNT_OF_OWNED = f"""
SELECT (SELECT count(*) FROM ({_OWNED_DELETES}) deletes) + count(*) FROM connector_resource
WHERE collection_id = %(collection)s AND seq > %(position)s AND seq <= %(up_to)s AND {_OWNED}
"""

# Without statistics for a new collection, the planner would read and sort all of it for each page.
_WALK_INDEXES = """
SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true)
"""
_PLAN_FREELY = "SET LOCAL enable_seqscan TO DEFAULT; SET LOCAL enable_bitmapscan TO DEFAULT"


def next_entries(
    collection: Collection, owner: Owner | None, progress: Progress, limit: int, max_bytes: int
) -> tuple[list[Upsert | Delete], bool]:
    """Returns one page, and whether it reaches the head. Needs a REPEATABLE READ transaction."""
    if progress.position == collection.feed_position:
        return [], True
    parameters = _parameters(collection, owner, progress)
    parameters |= {"count": limit + 1, "max_bytes": max_bytes}
    sql(_WALK_INDEXES)
    statement = _UPSERTS.format(visible=_OWNED if owner else "true")
    upserts = [Upsert(*row) for row in sql(statement, parameters).all()]
    parameters["up_to"] = upserts[-1].seq if len(upserts) > limit else collection.feed_position
    statement = f"{_OWNED_DELETES if owner else _TOMBSTONES} ORDER BY seq LIMIT %(count)s"
    deletes = [
        Delete(seq, resource_id, external_id or Remains.opened(sealed).external_id, occurred_at)
        for seq, resource_id, external_id, occurred_at, sealed in sql(statement, parameters).all()
    ]
    if owner:
        deletes += _owned_erasures(collection, owner, progress, parameters["up_to"])
    entries: list[Upsert | Delete] = [*upserts, *deletes]
    entries.sort(key=lambda entry: entry.seq)
    page = _within(max_bytes, entries[:limit])
    return page, len(page) == len(entries)


def count_entries(
    collection: Collection, owner: Owner | None, progress: Progress, effort: int
) -> tuple[int, bool]:
    """How many entries pulls would give, and whether that is all. Raises SyncStale as they would.

    It counts at most `effort` entries. For an owner, it looks at that many positions.
    """
    up_to = progress.position + effort
    erasures = list(_owned_erasures(collection, owner, progress, up_to)) if owner else []
    parameters = _parameters(collection, owner, progress) | {"count": effort, "up_to": up_to}
    sql(_WALK_INDEXES)
    count = sql(_COUNT_OF_OWNED if owner else _COUNT_OF_ALL, parameters).scalar_one()
    sql(_PLAN_FREELY)
    is_all = up_to >= collection.feed_position or (not owner and count < effort)
    return count + len(erasures), is_all


def visible_positions(aggregate: Aggregate, among: Sequence[int] | None = None) -> set[int]:
    """The positions of the resources, live or stale, that the aggregate's token sees."""
    if aggregate.collection is None:
        return set()
    statement = f"""
        SELECT seq FROM connector_resource
        WHERE collection_id = %(collection)s AND {_OWNED if aggregate.owner else "true"}
          AND {"true" if among is None else "seq = ANY(%(among)s::bigint[])"}
    """
    parameters = {"collection": aggregate.collection.id, "among": list(among or ())}
    return set(sql(statement, parameters | _owner_parameters(aggregate.owner)).scalars())


def _parameters(collection: Collection, owner: Owner | None, progress: Progress) -> dict[str, Any]:
    return {
        "collection": collection.id,
        "position": progress.position,
        "base": progress.base,
        "began_at": progress.began_at,
        "deletes_above": progress.deletes_above,
        **_owner_parameters(owner),
    }


def _owned_erasures(
    collection: Collection, owner: Owner, progress: Progress, up_to: int
) -> Iterator[Delete]:
    """`_OWNED_DELETES` for erased records, whose owners only their sealed tombstones know."""
    for tombstone in erased_above(collection.id, progress.deletes_above):
        remains = Remains.opened(tombstone.sealed_remains)
        if owner.attribute not in remains.owners:
            raise SyncStale("A record was erased while no token had this one's ownerAttribute.")
        for subject, since, until in remains.owners[owner.attribute]:
            in_this_pass = since <= progress.position and until > progress.began_at
            may_have_it = subject == owner.subject and (since <= progress.base or in_this_pass)
            if may_have_it and progress.deletes_above < until <= up_to:
                yield Delete(
                    until, tombstone.resource_id, remains.external_id, tombstone.deleted_at
                )


def _owner_parameters(owner: Owner | None) -> dict[str, Any]:
    if owner is None:
        return {}
    # The longest part of the subject that JSON never escapes, so it appears literally in the text.
    needle = max(re.findall(r"[\w.@:+-]*", owner.subject, re.ASCII), key=len)
    return {**owner._asdict(), "needle": needle}


def _within(max_bytes: int, entries: list[Upsert | Delete]) -> list[Upsert | Delete]:
    """Always keeps the first entry, however large, or the follower could never get past it."""
    total = 0
    for count, entry in enumerate(entries):
        total += entry.size
        if count and total > max_bytes:
            return entries[:count]
    return entries
