"""Who joined and who left, by name, in a change to a resource's `members` or `groups`."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import sql
from app.core.paging import Paging
from app.mirror.read.names import IdList, name_lists
from app.records.member_types import MEMBER_TYPES
from app.records.record import ID_SET_ATTRIBUTE, is_id_list

Change = dict[str, Any]

_FIELD_OF_TYPE = {kind: f"attributes.{name}" for kind, name in ID_SET_ATTRIBUTE.items()}
_TYPES_FIELD = f"attributes.{MEMBER_TYPES}"

# The `memberTypes` that a resource had at a position: what the next change to them replaced, or
# else its last ones. A large group's attributes are parsed once, however many entries are its own.
_LISTERS = f"""
WITH lister AS MATERIALIZED (
    SELECT wanted.id, connector_id, resource_type, attributes -> '{MEMBER_TYPES}' AS member_types
    FROM (SELECT DISTINCT unnest(%(ids)b::uuid[])) wanted(id), LATERAL (
        SELECT collection_id, attributes FROM connector_resource WHERE id = wanted.id
        UNION ALL
        SELECT collection_id, attributes FROM resource_tombstone WHERE resource_id = wanted.id
        LIMIT 1
    ) own JOIN collection ON collection.id = own.collection_id
)
SELECT id, wanted.seq, connector_id, resource_type, coalesce((
    SELECT change -> 'old'
    FROM (
        SELECT seq, changes FROM resource_history
        WHERE resource_id = wanted.id AND seq > wanted.seq ORDER BY seq OFFSET 0
    ) later, json_array_elements(later.changes) change
    WHERE strpos(later.changes::text, '{_TYPES_FIELD}') > 0
      AND change ->> 'field' = '{_TYPES_FIELD}'
    ORDER BY later.seq LIMIT 1
), member_types)
FROM unnest(%(ids)b::uuid[], %(positions)b::int8[]) AS wanted(id, seq) JOIN lister USING (id)
"""


class Changed(NamedTuple):
    """A history entry; or a held change, at its resource's position."""

    resource_id: UUID
    seq: int
    at: datetime
    changes: Sequence[Change]


class _Lister(NamedTuple):
    connector_id: UUID
    resource_type: str
    member_types: Any


def with_names(entries: Sequence[Changed], joined: Paging, left: Paging) -> list[list[Change]]:
    """Each entry's changes, in two queries.

    A change to a list of ids gains `joined` and `left`, each one page of `Listed`.
    """
    listers = _listers([entry for entry in entries if any(map(_may_be_of_ids, entry.changes))])
    copies = [[dict(change) for change in entry.changes] for entry in entries]
    to_name: list[tuple[Change, str, IdList]] = []
    for entry, changes in zip(entries, copies, strict=True):
        if (lister := listers.get((entry.resource_id, entry.seq))) is None:
            continue
        by_field = {change["field"]: change for change in changes}
        change = by_field.get(_FIELD_OF_TYPE.get(lister.resource_type))
        if change is None or not _may_be_of_ids(change):
            continue
        types = by_field.get(_TYPES_FIELD) or dict.fromkeys(("old", "new"), lister.member_types)
        added, removed = _added_and_removed(change)
        whose = lister.connector_id, lister.resource_type
        to_name += [
            (change, "joined", IdList(*whose, added, types["new"], joined, entry.at)),
            (change, "left", IdList(*whose, removed, types["old"], left, entry.at, have_left=True)),
        ]
    pages = name_lists([ids for _, _, ids in to_name])
    for (change, side, _), page in zip(to_name, pages, strict=True):
        change[side] = page
    return copies


def _listers(entries: Sequence[Changed]) -> dict[tuple[UUID, int], _Lister]:
    wanted = {"ids": [e.resource_id for e in entries], "positions": [e.seq for e in entries]}
    return {(row[0], row[1]): _Lister(*row[2:]) for row in sql(_LISTERS, wanted)}


def _may_be_of_ids(change: Change) -> bool:
    """A list that came or went as a whole is stored like any other value."""
    if change["field"] not in _FIELD_OF_TYPE.values():
        return False
    if "added" in change:
        return True
    old, new = change["old"], change["new"]
    ids = new if old is None else old if new is None else None
    return bool(ids) and is_id_list(ids)


def _added_and_removed(change: Change) -> tuple[Sequence[str], Sequence[str]]:
    if "added" in change:
        return change["added"], change["removed"]
    return change["new"] or (), change["old"] or ()
