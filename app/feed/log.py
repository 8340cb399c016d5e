"""A collection as a compacted log: its resources by position, and what left it in between.

For a reader that sees only an owner's records, one also leaves when its owner changes. That delete
stands at the position of the change, which history keeps, and not at the resource's own position:
the resource may move on again and again while the reader pages.
"""

import re
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import sql
from app.feed.aggregates import Owner
from app.feed.cursors import Place
from app.mirror.models import Collection

# Generous for a change's field names, ids, hashes and times.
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
    """A number counts by its digits, as in an external id."""
    return f"""coalesce(
        json_typeof({value}) IN ('string', 'number') AND ({value}) #>> '{{}}' = %(subject)s, false
    )"""


def _owner_changed(changes: str, was: str, is_not: str) -> str:
    return f"""strpos({changes}::text, %(needle)s) > 0 AND EXISTS (
        SELECT FROM json_array_elements({changes}) AS change
        WHERE change ->> 'field' = 'attributes.' || %(attribute)s
          AND {_is_subject(f"change -> '{was}'")} AND NOT {_is_subject(f"change -> '{is_not}'")}
    )"""


# The search for the needle spares nearly every row the far slower parsing of its JSON.
_OWNED = f"""
strpos(attributes::text, %(needle)s) > 0 AND {_is_subject("attributes -> %(attribute)s::text")}
"""

# Measuring a value means unpacking it, so none is measured once the stored sizes fill the page.
_UPSERTS = f"""
SELECT seq, CASE
    WHEN sum(stored) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) > %(max_bytes)s THEN %(max_bytes)s
    ELSE {_ENVELOPE_BYTES} + octet_length(attributes::text)
         + octet_length(json_build_array(external_id, display_name, email)::text)
END
FROM (
    SELECT seq, external_id, display_name, email, attributes,
           pg_column_size(attributes) + pg_column_size(display_name) AS stored
    FROM connector_resource
    WHERE collection_id = %(collection)s AND seq > %(position)s AND {{visible}}
    ORDER BY seq LIMIT %(count)s
) next
ORDER BY seq
"""

_IN_RANGE = "collection_id = %(collection)s AND seq > %(deletes_above)s AND seq <= %(up_to)s"

_TOMBSTONES = f"""
SELECT seq, resource_id, external_id, deleted_at FROM resource_tombstone WHERE {_IN_RANGE}
"""

# `since` is where the record became the subject's. The reader can hold it only if that was before
# its last pass ended, or if this pass has gone by there while the record still was the subject's.
_OWNED_DELETES = f"""
SELECT gone.* FROM (
    ({_TOMBSTONES} AND {_OWNED})
    UNION ALL
    SELECT seq, resource_id, external_id, occurred_at FROM resource_history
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

# Without statistics for a new collection, the planner would read and sort all of it for each page.
_WALK_INDEXES = """
SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true)
"""


def next_entries(
    collection: Collection, owner: Owner | None, place: Place, limit: int, max_bytes: int
) -> tuple[list[Upsert | Delete], bool]:
    """One page, and whether it reaches the head. The transaction must keep to one snapshot."""
    if place.position == collection.feed_position:
        return [], True
    parameters = {
        "collection": collection.id,
        "position": place.position,
        "base": place.base,
        "began_at": place.began_at,
        "deletes_above": place.deletes_above,
        "count": limit + 1,
        "max_bytes": max_bytes,
        **_owner_parameters(owner),
    }
    sql(_WALK_INDEXES)
    statement = _UPSERTS.format(visible=_OWNED if owner else "true")
    upserts = [Upsert(*row) for row in sql(statement, parameters).all()]
    parameters["up_to"] = upserts[-1].seq if len(upserts) > limit else collection.feed_position
    statement = f"{_OWNED_DELETES if owner else _TOMBSTONES} ORDER BY seq LIMIT %(count)s"
    deletes = [Delete(*row) for row in sql(statement, parameters).all()]
    entries: list[Upsert | Delete] = [*upserts, *deletes]
    entries.sort(key=lambda entry: entry.seq)
    page = _within(max_bytes, entries[:limit])
    return page, len(page) == len(entries)


def _owner_parameters(owner: Owner | None) -> dict[str, Any]:
    if owner is None:
        return {}
    # A part of the subject that JSON never escapes, so that it stands in the text as it is.
    needle = max(re.findall(r"[\w.@:+-]*", owner.subject, re.ASCII), key=len)
    return {**owner._asdict(), "needle": needle}


def _within(max_bytes: int, entries: list[Upsert | Delete]) -> list[Upsert | Delete]:
    """The first always goes, however large: the reader could not get past it otherwise."""
    total = 0
    for count, entry in enumerate(entries):
        total += entry.size
        if count and total > max_bytes:
            return entries[:count]
    return entries
