"""Finding a page of the log's entries, in either direction."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import array_literal, current_workspace_id, planning_without, sql
from app.mirror.log.change_types import COLLECTION_DELETED, DELETED
from app.mirror.log.differences import Difference
from app.mirror.read.changes.places import END, Place
from app.mirror.write.stored import first_batch


class Entry(NamedTuple):
    """A `Change`, with its batch."""

    number: int
    ordinal: int
    batch_id: UUID
    made_at: datetime
    source: str
    source_id: str | None
    type: str
    collection_id: UUID
    resource_id: UUID | None
    external_id: str
    display_name: str
    seq: int | None
    member_id: str | None
    member_type: str | None
    changes: Sequence[Difference] = ()

    @property
    def place(self) -> Place:
        return Place(self.number, self.ordinal)


class About(NamedTuple):
    """One resource: its own changes, and those of the groups that it joins or leaves."""

    id: UUID
    collection_id: UUID
    resource_type: str
    external_id: str
    # Those of its connector, if it can be a member.
    groups_id: UUID | None


class Choice(NamedTuple):
    types: Sequence[str]
    collection_ids: Sequence[UUID]
    # Those among them whose changes may name members.
    with_members: Sequence[UUID]
    # The deleted collections to tell of, by their identities. None is all.
    deleted: Sequence[str] | None
    about: About | None = None


# A deletion shows no differences. They would be all that the record held.
_COLUMNS = f"""
b.number, c.ordinal, b.id, b.made_at, b.source, b.source_id, c.type, c.collection_id, c.resource_id,
c.external_id, c.display_name, c.seq, c.member_id, c.member_type,
CASE WHEN c.type <> '{DELETED}' THEN (
    SELECT pg_column_size(changes) FROM former_version
    WHERE resource_id = c.resource_id AND until_seq = c.seq
) END AS size
"""
_IS_CHOSEN = f"""
type = ANY(%(types)s) AND CASE
    WHEN type = '{COLLECTION_DELETED}' THEN coalesce(external_id = ANY(%(deleted)s::text[]), true)
    WHEN member_id IS NULL THEN collection_id = ANY(%(collections)s::uuid[])
    ELSE collection_id = ANY(%(with_members)s::uuid[])
END
"""
_IS_WITHIN = f"""
ordinal > CASE WHEN b.number = %(low)s THEN %(low_ordinal)s::int8 ELSE 0 END
AND ordinal <= CASE WHEN b.number = %(high)s THEN %(high_ordinal)s::int8 ELSE {END} END
"""
_MAY_HOLD_ANY = "b.number BETWEEN %(low)s AND %(high)s AND b.types && %(types)s::text[]"
_OF_ALL = f"""
SELECT {_COLUMNS} FROM change_batch b, LATERAL (
    SELECT * FROM change WHERE batch_id = b.id AND {_IS_CHOSEN} AND {_IS_WITHIN}
    ORDER BY ordinal {{way}} LIMIT %(limit)s
) c
WHERE b.workspace_id = %(workspace)s AND {_MAY_HOLD_ANY}
ORDER BY b.number {{way}}, c.ordinal {{way}} LIMIT %(limit)s
"""
_IS_OWN = "collection_id = %(collection_id)s AND external_id = %(external_id)s"
# One batch may hold 100,000 changes of a group, so `own` steps from batch to batch in the index.
_OF_ONE = f"""
WITH RECURSIVE own(id) AS (
    (SELECT batch_id FROM change WHERE {_IS_OWN} ORDER BY batch_id LIMIT 1)
    UNION ALL
    SELECT (SELECT batch_id FROM change WHERE {_IS_OWN} AND batch_id > own.id
            ORDER BY batch_id LIMIT 1)
    FROM own WHERE id IS NOT NULL
)
SELECT * FROM (
    (SELECT {_COLUMNS} FROM (
        SELECT b.* FROM own, LATERAL (SELECT * FROM change_batch WHERE id = own.id LIMIT 1) b
        WHERE {_MAY_HOLD_ANY} ORDER BY number {{way}} OFFSET 0
    ) b, LATERAL (
        SELECT * FROM change
        WHERE {_IS_OWN} AND batch_id = b.id AND resource_id = %(id)s
          AND {_IS_CHOSEN} AND {_IS_WITHIN}
        ORDER BY ordinal {{way}} LIMIT %(limit)s
    ) c ORDER BY b.number {{way}}, c.ordinal {{way}} LIMIT %(limit)s)
    UNION
    SELECT {_COLUMNS} FROM (
        SELECT * FROM change
        WHERE member_id = %(external_id)s AND collection_id = %(groups_id)s
          AND coalesce(member_type = %(resource_type)s, true) AND {_IS_CHOSEN}
    ) c, LATERAL (SELECT * FROM change_batch WHERE id = c.batch_id LIMIT 1) b
    WHERE {_MAY_HOLD_ANY} AND {_IS_WITHIN}
) found ORDER BY number {{way}}, ordinal {{way}} LIMIT %(limit)s
"""
_DIFFERENCES = """
SELECT wanted.*, changes FROM unnest(%(ids)s::uuid[], %(positions)s::int8[]) AS wanted(id, seq),
LATERAL (
    SELECT changes FROM former_version WHERE resource_id = wanted.id AND until_seq = wanted.seq
    LIMIT 1
) version
"""


def entries_between(
    choice: Choice, after: Place, up_to: Place, limit: int, newest_first: bool = False
) -> tuple[list[Entry], bool]:
    """Returns a page, which is shorter if they are large, and whether it reaches the far end."""
    parameters: dict[str, Any] = {
        "workspace": current_workspace_id(),
        "types": list(choice.types),
        "collections": array_literal(choice.collection_ids),
        "with_members": array_literal(choice.with_members),
        "deleted": None if choice.deleted is None else list(choice.deleted),
        "low": after.number,
        "low_ordinal": after.ordinal,
        "high": up_to.number,
        "high_ordinal": up_to.ordinal,
        "limit": limit + 1,
    }
    way = "DESC" if newest_first else "ASC"
    statement, about = (_OF_ONE, choice.about._asdict()) if choice.about else (_OF_ALL, {})
    with planning_without("sort"):
        rows = sql(statement.format(way=way), parameters | about).all()
    fitting = rows[: len(first_batch([("", row.size or 0) for row in rows[:limit]]))]
    differences = _differences([row for row in fitting if row.size])
    page = [
        Entry(*row[:-1])._replace(changes=differences.get(_version(row), ()) if row.size else ())
        for row in fitting
    ]
    return page, len(page) == len(rows)


def _version(row: Any) -> tuple[UUID, int]:
    return row.resource_id, row.seq


def _differences(of_entries: Sequence[Any]) -> dict[tuple[UUID, int], Any]:
    if not (wanted := set(map(_version, of_entries))):
        return {}
    ids, positions = map(array_literal, zip(*wanted, strict=True))
    rows = sql(_DIFFERENCES, {"ids": ids, "positions": positions})
    return {(resource_id, seq): changes for resource_id, seq, changes in rows}
