"""The statements of the write path: one for each kind of change, whatever the number of rows."""

from collections.abc import Container, Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core import json_codec
from app.core.clock import now
from app.core.database import sql
from app.core.packed_arrays import PackedArray, bigints, booleans, packed, texts
from app.mirror.models import REJECTED, UNLISTED, Collection
from app.mirror.read.search_text import haystack, sort_key
from app.mirror.rising_ids import rising_ids
from app.mirror.write.membership_rows import lists_members
from app.mirror.write.plan import Origin
from app.records.record import GROUP, Record


class Stored(NamedTuple):
    id: UUID
    external_id: str
    display_name: str
    email: str | None
    attributes: dict[str, Any]
    stale_since: datetime | None

    def as_json(self) -> dict[str, Any]:
        return {
            "displayName": self.display_name,
            "email": self.email,
            "attributes": self.attributes,
        }


class Change(NamedTuple):
    seq: int
    resource: Stored
    display_name: str
    action: str
    changes: list[dict[str, Any]]


_BY_EXTERNAL_ID = """
unnest(%(external_ids)s::text[]) AS wanted(id), LATERAL (
    SELECT {columns} FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id = wanted.id
    LIMIT 1
) found
"""

_LOAD = "SELECT found.* FROM" + _BY_EXTERNAL_ID.format(columns=", ".join(Stored._fields))

_IS_WANTED = f"id = ANY(ARRAY(SELECT found.id FROM {_BY_EXTERNAL_ID.format(columns='id')}))"

_STAMP = f"""
UPDATE connector_resource
SET observed_at = %(observed_at)s, absence = NULL,
    confirmed_at = greatest(confirmed_at, %(confirmed_at)s)
WHERE {_IS_WANTED}
"""

_STAMP_STILL_GONE = f"""
UPDATE connector_resource SET observed_at = %(observed_at)s WHERE {_IS_WANTED}
"""

_INCOMING = """
SELECT unnest(%(ids)s::uuid[]) AS id, unnest(%(positions)s::int8[]) AS seq,
       unnest(%(external_ids)s::text[]) AS external_id, unnest(%(names)s::text[]) AS display_name,
       unnest(%(emails)s::text[]) AS email, unnest(%(attributes)s::json[]) AS attributes,
       unnest(%(hashes)s::bytea[]) AS sync_hash, unnest(%(lists_members)s::bool[]) AS lists_members
"""

_INCOMING_SEARCH = """
SELECT unnest(%(ids)s::uuid[]) AS id, unnest(%(sort_keys)s::text[]) AS sort_key,
       unnest(%(haystacks)s::text[]) AS haystack
"""

_INSERT = f"""
WITH resources AS (
    INSERT INTO connector_resource (
        id, seq, external_id, display_name, email, attributes, sync_hash, lists_members, serial,
        workspace_id, connector_id, collection_id, resource_type, observed_at, confirmed_at,
        created_at, updated_at, created_by_source, created_by
    )
    SELECT incoming.*, seq, %(workspace)s, %(connector)s, %(collection)s, %(type)s,
           %(observed_at)s, %(confirmed_at)s, %(now)s, %(now)s, %(source)s, %(source_id)s
    FROM ({_INCOMING}) incoming
)
INSERT INTO resource_search (resource_id, sort_key, haystack, collection_id, stale)
SELECT incoming.*, %(collection)s, false FROM ({_INCOMING_SEARCH}) incoming
"""

_UPDATE = f"""
WITH resources AS (
    UPDATE connector_resource r
    SET seq = i.seq, display_name = i.display_name, email = i.email, attributes = i.attributes,
        sync_hash = i.sync_hash, lists_members = i.lists_members, stale_since = NULL,
        absence = NULL, observed_at = %(observed_at)s, updated_at = %(now)s,
        confirmed_at = greatest(r.confirmed_at, %(confirmed_at)s)
    FROM ({_INCOMING}) i WHERE r.id = i.id
)
UPDATE resource_search s SET sort_key = i.sort_key, haystack = i.haystack, stale = false
FROM ({_INCOMING_SEARCH}) i
WHERE s.resource_id = i.id AND (s.stale OR s.haystack <> i.haystack OR s.sort_key <> i.sort_key)
"""

_DEPARTING = """
SELECT unnest(%(ids)s::uuid[]) AS id, unnest(%(positions)s::int8[]) AS seq,
       unnest(%(weighed)s::bool[]) AS weighed
"""
_DEPARTURE_OBSERVED_AT = "CASE WHEN d.weighed THEN r.observed_at ELSE %(observed_at)s END"

# Writes down what `Resource.synced_at` derives, once later passes no longer vouch for it.
FREEZE_CONFIRMED_AT = """
confirmed_at = greatest(
    r.confirmed_at, CASE WHEN r.absence IS NULL THEN %(last_pass_at)s::timestamptz END
)
"""

_FLAG_REJECTED = f"""
UPDATE connector_resource r
SET observed_at = %(observed_at)s, absence = '{REJECTED}', {FREEZE_CONFIRMED_AT}
WHERE {_IS_WANTED}
"""

_NOTE_CHECKED = f"""
UPDATE connector_resource
SET checked_at = %(observed_at)s,
    absence = CASE WHEN absence IS NULL AND stale_since IS NULL
                    AND external_id = ANY(%(found)s::text[]) THEN '{UNLISTED}' ELSE absence END
WHERE {_IS_WANTED}
"""

_MARK_STALE = f"""
WITH resources AS (
    UPDATE connector_resource r
    SET seq = d.seq, stale_since = %(now)s, updated_at = %(now)s, absence = NULL,
        observed_at = {_DEPARTURE_OBSERVED_AT}, {FREEZE_CONFIRMED_AT}
    FROM ({_DEPARTING}) d WHERE r.id = d.id
)
UPDATE resource_search SET stale = true WHERE resource_id = ANY(%(ids)s::uuid[])
"""

_DELETE = f"""
WITH resources AS (
    DELETE FROM connector_resource r USING ({_DEPARTING}) d WHERE r.id = d.id
    RETURNING r.id, r.external_id, d.seq, r.attributes, {_DEPARTURE_OBSERVED_AT}
), searches AS (
    DELETE FROM resource_search WHERE resource_id = ANY(%(ids)s::uuid[])
)
INSERT INTO resource_tombstone (
    resource_id, external_id, seq, attributes, observed_at, workspace_id, collection_id, deleted_at
)
SELECT resources.*, %(workspace)s, %(collection)s, %(now)s FROM resources
"""

_NOTE_UNKNOWN_GONE = """
INSERT INTO resource_tombstone (
    resource_id, external_id, observed_at, workspace_id, collection_id, deleted_at
)
SELECT gen_random_uuid(), unnest(%(external_ids)s::text[]), %(observed_at)s, %(workspace)s,
       %(collection)s, %(now)s
"""

_RECORD_HISTORY = """
INSERT INTO resource_history (
    seq, resource_id, external_id, display_name, action, changes,
    workspace_id, collection_id, source, source_id, occurred_at
)
SELECT unnest(%(positions)s::int8[]), unnest(%(ids)s::uuid[]), unnest(%(external_ids)s::text[]),
       unnest(%(names)s::text[]), unnest(%(actions)s::text[]), unnest(%(changes)s::json[]),
       %(workspace)s, %(collection)s, %(source)s, %(source_id)s, %(now)s
"""


class ResourceRows:
    """For a collection that the transaction has locked."""

    def __init__(self, collection: Collection, origin: Origin) -> None:
        self.collection = collection
        self.written_at = now()
        self._common = {
            "workspace": collection.workspace_id,
            "connector": collection.connector_id,
            "collection": collection.id,
            "type": collection.resource_type,
            "last_pass_at": collection.last_complete_pass_at,
            "observed_at": origin.observed_at,
            "confirmed_at": origin.confirmed_at,
            "source": origin.source,
            "source_id": origin.source_id,
            "now": self.written_at,
        }

    def load(self, external_ids: Sequence[str]) -> dict[str, Stored]:
        if not external_ids:
            return {}
        rows = sql(_LOAD, self._common | {"external_ids": texts(external_ids)})
        return {row.external_id: Stored(*row) for row in rows}

    def insert(self, records: Sequence[Record], positions: range) -> None:
        sql(_INSERT, self._incoming(records, packed("uuid", rising_ids(len(records))), positions))

    def update(self, records: Sequence[Record], stored: Sequence[Stored], positions: range) -> None:
        sql(_UPDATE, self._incoming(records, _ids_of(stored), positions))

    def mark_stale(
        self, stored: Sequence[Stored], positions: range, weighed: Container[str]
    ) -> None:
        sql(_MARK_STALE, self._departing(stored, positions, weighed))

    def delete(self, stored: Sequence[Stored], positions: range, weighed: Container[str]) -> None:
        sql(_DELETE, self._departing(stored, positions, weighed))

    def stamp(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _STAMP)

    def stamp_still_gone(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _STAMP_STILL_GONE)

    def note_unknown_gone(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _NOTE_UNKNOWN_GONE)

    def flag_rejected(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _FLAG_REJECTED)

    def note_checked(self, external_ids: Sequence[str], found: Iterable[str]) -> None:
        """They were asked for singly. The `found` have been stored, which cleared their flags."""
        self._for_each(external_ids, _NOTE_CHECKED, found=texts(found))

    def record_history(self, history: Sequence[Change]) -> None:
        if not history:
            return
        columns = {
            "positions": bigints(change.seq for change in history),
            "ids": _ids_of([change.resource for change in history]),
            "external_ids": texts(change.resource.external_id for change in history),
            "names": texts(change.display_name for change in history),
            "actions": texts(change.action for change in history),
            "changes": packed("json", [json_codec.dumps(change.changes) for change in history]),
        }
        sql(_RECORD_HISTORY, self._common | columns)

    def _for_each(self, external_ids: Sequence[str], statement: str, **more: Any) -> None:
        if external_ids:
            sql(statement, self._common | more | {"external_ids": texts(external_ids)})

    def _incoming(
        self, records: Sequence[Record], ids: PackedArray, positions: range
    ) -> dict[str, Any]:
        are_groups = self.collection.resource_type == GROUP
        return self._common | {
            "ids": ids,
            "positions": bigints(positions),
            "external_ids": texts([record.external_id for record in records]),
            "names": texts([record.display_name for record in records]),
            "emails": texts([record.email for record in records]),
            "attributes": packed("json", [record.attributes_json for record in records]),
            "hashes": packed("bytea", [record.sync_hash for record in records]),
            "lists_members": booleans(
                [are_groups and lists_members(r.membership_attributes) for r in records]
            ),
            "sort_keys": texts([sort_key(record.display_name) for record in records]),
            "haystacks": texts([haystack(record) for record in records]),
        }

    def _departing(
        self, stored: Sequence[Stored], positions: range, weighed: Container[str]
    ) -> dict[str, Any]:
        return self._common | {
            "ids": _ids_of(stored),
            "positions": bigints(positions),
            "weighed": booleans(resource.external_id in weighed for resource in stored),
        }


def _ids_of(stored: Sequence[Stored]) -> PackedArray:
    return packed("uuid", [resource.id.bytes for resource in stored])
