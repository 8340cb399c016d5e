"""Appending to the change log.

A batch gets its number and its time from a trigger, while its transaction commits. That raises the
workspace's `LogHead`, whose lock is therefore the last, and is held for no round trip: numbers
commit in order, and a frozen writer holds up no other collection.
"""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from app.core.clock import now
from app.core.database import db, rising_ids, sql
from app.mirror.log.change_types import COLLECTION_DELETED, COLLECTION_LOADED
from app.mirror.models import Collection

# For the change that tells of a deletion, which must not be swept away with its collection.
NO_COLLECTION = UUID(int=0)
# psycopg takes several hundred bytes for each value that it sends.
_AT_ONCE = 10_000

_ADD_BATCH = """
INSERT INTO change_batch (
    id, workspace_id, collection_id, position_before, last_position, types, is_loading,
    source, source_id
) VALUES (
    %(batch)s, %(workspace)s, %(collection)s, %(before)s, %(last)s, %(types)s, %(is_loading)s,
    %(source)s, %(source_id)s
)
"""
_ADD_CHANGES = """
INSERT INTO change (
    type, collection_id, resource_id, external_id, display_name, seq, member_id, member_type,
    ordinal, batch_id, workspace_id
)
SELECT unnest(%(type)b::text[]), unnest(%(collection_id)b::uuid[]),
       unnest(%(resource_id)b::uuid[]), unnest(%(external_id)b::text[]),
       unnest(%(display_name)b::text[]), unnest(%(seq)b::int8[]),
       unnest(%(member_id)b::text[]), unnest(%(member_type)b::text[]),
       generate_series(%(first)s::int8, %(last)s::int8), %(batch)s, %(workspace)s
"""


class NewChange(NamedTuple):
    """As in `Change`."""

    type: str
    collection_id: UUID
    resource_id: UUID | None = None
    external_id: str = ""
    display_name: str = ""
    seq: int | None = None
    member_id: str | None = None
    member_type: str | None = None


class Source(NamedTuple):
    """As in `Origin`."""

    kind: str
    id: str | None = None


def append(
    collection: Collection,
    source: Source,
    changes: Sequence[NewChange],
    positions: range = range(0),
    is_loading: bool = False,
) -> None:
    """`positions` are those that the write took."""
    owners = {"batch": rising_ids(1)[0], "workspace": collection.workspace_id}
    batch = {
        "collection": collection.id if positions else None,
        "before": positions[0] - 1 if positions else None,
        "last": positions[-1] if positions else None,
        "types": sorted({change.type for change in changes}),
        "is_loading": is_loading,
        "source": source.kind,
        "source_id": source.id,
    }
    sql(_ADD_BATCH, owners | batch)
    for start in range(0, len(changes), _AT_ONCE):
        some = changes[start : start + _AT_ONCE]
        columns = zip(NewChange._fields, map(list, zip(*some, strict=True)), strict=True)
        sql(_ADD_CHANGES, {**owners, **dict(columns), **_take_ordinals(len(some))})


def end_first_load(collection: Collection, source: Source) -> None:
    """At the end of any listing, under the collection's lock. Only the first has an effect."""
    if not collection.is_loaded:
        _announce_load(collection, source)


def announce_gap(collection: Collection, source: Source) -> None:
    """The locked collection has changed in ways that neither the log nor the past can tell."""
    collection.past_begins_at = now()
    _announce_load(collection, source)


def announce_deletion(collection: Collection, name: str) -> None:
    identity = collection_identity(collection.connector_id, collection.resource_type)
    deleted = NewChange(COLLECTION_DELETED, NO_COLLECTION, None, identity, name)
    append(collection, Source("cleanup"), [deleted])


def collection_identity(connector_id: UUID, resource_type: str) -> str:
    """Unlike its name, this outlasts a new slug. Unlike its id, it is known before it is made."""
    return f"{connector_id}.{resource_type}"


def _announce_load(collection: Collection, source: Source) -> None:
    collection.is_loaded = True
    append(collection, source, [NewChange(COLLECTION_LOADED, collection.id)])


def _take_ordinals(count: int) -> dict[str, int]:
    """They rise within a session, and so within each of its commits."""
    taken = db.session.info.get("ordinals", 0)
    db.session.info["ordinals"] = taken + count
    return {"first": taken + 1, "last": taken + count}
