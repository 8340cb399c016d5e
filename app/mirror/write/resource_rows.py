"""The statements of the write path: one for each kind of change, whatever the number of rows.

Row-level security forbids COPY, so each column is sent as one array and unnested. `%(name)b` has
psycopg send it in binary, which is twenty times as fast as text.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from app.core import json_codec
from app.core.clock import now
from app.core.database import sql
from app.mirror.log.differences import Difference, for_history
from app.mirror.models import CHANGING, REJECTED, UNLISTED, Collection
from app.mirror.read.search_text import Entry, entry_of
from app.mirror.write.change_rows import Edit
from app.mirror.write.membership_rows import lists_members
from app.mirror.write.plan import Origin
from app.mirror.write.stored import BY_EXTERNAL_ID, Stored, identity_of
from app.records.record import GROUP, Record


class Searchable(NamedTuple):
    id: UUID
    external_id: str
    display_name: str
    email: str | None
    profile: dict[str, Any]


_IS_WANTED = f"id = ANY(ARRAY(SELECT found.id FROM {BY_EXTERNAL_ID.format(columns='id')}))"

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
SELECT unnest(%(ids)b::uuid[]) AS id, generate_series(%(first)s::int8, %(last)s::int8) AS seq,
       unnest(%(external_ids)b::text[]) AS external_id, unnest(%(names)b::text[]) AS display_name,
       unnest(%(emails)b::text[]) AS email,
       convert_from(unnest(%(attributes)b::bytea[]), 'UTF8')::json AS attributes,
       unnest(%(hashes)b::bytea[]) AS sync_hash, unnest(%(lists_members)b::bool[]) AS lists_members,
       unnest(%(profiles)b::text[])::json AS profile
"""

_INCOMING_SEARCH = """
SELECT unnest(%(ids)b::uuid[]) AS id, unnest(%(sort_keys)b::text[]) AS sort_key,
       unnest(%(haystacks)b::text[]) AS haystack, unnest(%(facts)b::text[])::jsonb AS facts
"""
_SEARCH_DIFFERS = (
    "(s.sort_key, s.haystack, s.facts) IS DISTINCT FROM (i.sort_key, i.haystack, i.facts)"
)

_INSERT = f"""
WITH resources AS (
    INSERT INTO connector_resource (
        id, seq, external_id, display_name, email, attributes, sync_hash, lists_members, profile,
        serial, workspace_id, connector_id, collection_id, resource_type, observed_at, confirmed_at,
        created_at, updated_at, created_by_source, created_by
    )
    SELECT incoming.*, seq, %(workspace)s, %(connector)s, %(collection)s, %(type)s,
           %(observed_at)s, %(confirmed_at)s, %(now)s, %(now)s, %(source)s, %(source_id)s
    FROM ({_INCOMING}) incoming
)
INSERT INTO resource_search (resource_id, sort_key, haystack, facts, collection_id, stale)
SELECT incoming.*, %(collection)s, false FROM ({_INCOMING_SEARCH}) incoming
"""

_OBSERVED_AT = "CASE WHEN %(settled)s THEN r.observed_at ELSE %(observed_at)s END"
# A settlement may write only a part of a record, so it confirms nothing by itself.
_UPDATE = f"""
WITH resources AS (
    UPDATE connector_resource r
    SET seq = i.seq, display_name = i.display_name, email = i.email, attributes = i.attributes,
        sync_hash = i.sync_hash, lists_members = i.lists_members, stale_since = NULL,
        profile = i.profile, observed_at = {_OBSERVED_AT}, updated_at = %(now)s,
        absence = CASE WHEN %(settled)s THEN r.absence END,
        confirmed_at = greatest(r.confirmed_at, CASE WHEN NOT %(settled)s THEN %(confirmed_at)s END)
    FROM ({_INCOMING}) i WHERE r.id = i.id
)
UPDATE resource_search s
SET sort_key = i.sort_key, haystack = i.haystack, facts = i.facts, stale = false
FROM ({_INCOMING_SEARCH}) i WHERE s.resource_id = i.id AND (s.stale OR {_SEARCH_DIFFERS})
"""
_SET_SEARCH_ENTRIES = f"""
UPDATE resource_search s SET sort_key = i.sort_key, haystack = i.haystack, facts = i.facts
FROM ({_INCOMING_SEARCH}) i WHERE s.resource_id = i.id AND {_SEARCH_DIFFERS}
"""

_SCRUB = f"""
UPDATE connector_resource r
SET attributes = i.attributes, sync_hash = i.sync_hash, lists_members = i.lists_members
FROM ({_INCOMING}) i WHERE r.id = i.id
"""
_SET_PROFILES = """
UPDATE connector_resource r SET seq = i.seq, profile = i.profile::json
FROM unnest(%(ids)b::uuid[], %(positions)b::int8[], %(profiles)b::text[]) i(id, seq, profile)
WHERE r.id = i.id
"""

_DEPARTING = "SELECT unnest(%(ids)b::uuid[]) AS id, unnest(%(positions)b::int8[]) AS seq"

# `synced_at` is derived from the last complete listing. This stores that value, for a
# resource that later listings no longer confirm.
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

# A new mapping is no news of the resource, so it leaves any other flag standing.
_FLAG_WITHHELD = f"""
UPDATE connector_resource r
SET observed_at = {_OBSERVED_AT}, {FREEZE_CONFIRMED_AT},
    absence = coalesce(CASE WHEN %(settled)s THEN r.absence END, '{CHANGING}')
WHERE {_IS_WANTED}
"""
_NOTE_CHECKED = f"""
UPDATE connector_resource
SET checked_at = %(observed_at)s,
    absence = CASE WHEN absence IS NULL AND stale_since IS NULL
                    AND external_id = ANY(%(found)b::text[]) THEN '{UNLISTED}' ELSE absence END
WHERE {_IS_WANTED}
"""

_MARK_STALE = f"""
WITH resources AS (
    UPDATE connector_resource r
    SET seq = d.seq, stale_since = %(now)s, updated_at = %(now)s, absence = NULL,
        observed_at = {_OBSERVED_AT}, {FREEZE_CONFIRMED_AT}
    FROM ({_DEPARTING}) d WHERE r.id = d.id
)
UPDATE resource_search SET stale = true WHERE resource_id = ANY(%(ids)b::uuid[])
"""

_DELETE = f"""
WITH resources AS (
    DELETE FROM connector_resource r USING ({_DEPARTING}) d WHERE r.id = d.id
    RETURNING r.id, r.external_id, d.seq, r.attributes, {_OBSERVED_AT}
), searches AS (
    DELETE FROM resource_search WHERE resource_id = ANY(%(ids)b::uuid[])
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
SELECT gen_random_uuid(), unnest(%(external_ids)b::text[]), %(observed_at)s, %(workspace)s,
       %(collection)s, %(now)s
"""

_RECORD_HISTORY = """
INSERT INTO resource_history (
    seq, resource_id, external_id, display_name, action, changes,
    workspace_id, collection_id, source, source_id, occurred_at
)
SELECT unnest(%(positions)b::int8[]), unnest(%(ids)b::uuid[]), unnest(%(external_ids)b::text[]),
       unnest(%(names)b::text[]), unnest(%(actions)b::text[]),
       convert_from(unnest(%(changes)b::bytea[]), 'UTF8')::json,
       %(workspace)s, %(collection)s, %(source)s, %(source_id)s, %(now)s
"""


def set_search_entries(collection: Collection, resources: Sequence[Searchable]) -> None:
    """After their profiles have changed. Only the entries that differ are written."""
    if resources:
        entries = [entry_of(collection.resource_type, *resource[1:]) for resource in resources]
        sql(_SET_SEARCH_ENTRIES, {"ids": [r.id for r in resources], **_search_columns(entries)})


class ResourceRows:
    """For a collection that the transaction has locked. `settled` is `Plan.is_settlement`."""

    def __init__(self, collection: Collection, origin: Origin, settled: bool = False) -> None:
        self.collection = collection
        self.written_at = now()
        self._common = identity_of(collection) | {
            "settled": settled,
            "last_pass_at": collection.last_complete_pass_at,
            "observed_at": origin.observed_at,
            "confirmed_at": origin.confirmed_at,
            "source": origin.source,
            "source_id": origin.source_id,
            "now": self.written_at,
        }

    def insert(self, records: Sequence[Record], ids: Sequence[str], positions: range) -> None:
        sql(_INSERT, self._incoming(records, ids, positions))

    def update(self, records: Sequence[Record], stored: Sequence[Stored], positions: range) -> None:
        sql(_UPDATE, self._incoming(records, _ids_of(stored), positions))

    def scrub(self, records: Sequence[Record], stored: Sequence[Stored]) -> None:
        """Their positions come with `set_profiles`."""
        sql(_SCRUB, self._incoming(records, _ids_of(stored), range(len(records))))

    def set_profiles(self, resources: Sequence[Searchable], positions: range) -> None:
        ids = [resource.id for resource in resources]
        texts = [json_codec.dumps(resource.profile).decode() for resource in resources]
        sql(_SET_PROFILES, {"ids": ids, "positions": list(positions), "profiles": texts})
        set_search_entries(self.collection, resources)

    def mark_stale(self, stored: Sequence[Stored], positions: range) -> None:
        sql(_MARK_STALE, self._departing(stored, positions))

    def delete(self, stored: Sequence[Stored], positions: range) -> None:
        sql(_DELETE, self._departing(stored, positions))

    def stamp(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _STAMP)

    def stamp_still_gone(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _STAMP_STILL_GONE)

    def note_unknown_gone(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _NOTE_UNKNOWN_GONE)

    def flag_rejected(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _FLAG_REJECTED)

    def flag_withheld(self, external_ids: Sequence[str]) -> None:
        self._for_each(external_ids, _FLAG_WITHHELD)

    def note_checked(self, external_ids: Sequence[str], found: Iterable[str]) -> None:
        """After single fetches of these ids. The `found` are flagged as missing from listings."""
        self._for_each(external_ids, _NOTE_CHECKED, found=list(found))

    def record_history(self, history: Sequence[Edit]) -> None:
        if not history:
            return
        columns = {
            "positions": [edit.seq for edit in history],
            "ids": [edit.resource_id for edit in history],
            "external_ids": [edit.external_id for edit in history],
            "names": [edit.display_name for edit in history],
            "actions": [edit.action for edit in history],
            "changes": [json_codec.dumps(_shown_in_history(edit)) for edit in history],
        }
        sql(_RECORD_HISTORY, self._common | columns)

    def _for_each(self, external_ids: Sequence[str], statement: str, **more: Any) -> None:
        if external_ids:
            sql(statement, self._common | more | {"external_ids": list(external_ids)})

    def _incoming(
        self, records: Sequence[Record], ids: Sequence[UUID | str], positions: range
    ) -> dict[str, Any]:
        resource_type = self.collection.resource_type
        entries = [
            entry_of(resource_type, r.external_id, r.display_name, r.email, r.profile.fields)
            for r in records
        ]
        return self._common | {
            "ids": ids,
            "first": positions[0],
            "last": positions[-1],
            "external_ids": [record.external_id for record in records],
            "names": [record.display_name for record in records],
            "emails": [record.email for record in records],
            "attributes": [record.attributes_json for record in records],
            "hashes": [record.sync_hash for record in records],
            "profiles": [json_codec.dumps(record.profile.fields).decode() for record in records],
            "lists_members": [
                resource_type == GROUP and lists_members(r.membership_attributes) for r in records
            ],
            **_search_columns(entries),
        }

    def _departing(self, stored: Sequence[Stored], positions: range) -> dict[str, Any]:
        return self._common | {"ids": _ids_of(stored), "positions": list(positions)}


def _shown_in_history(edit: Edit) -> list[Difference]:
    return [] if edit.action in ("deleted", "purged") else for_history(edit.changes)


def _search_columns(entries: Sequence[Entry]) -> dict[str, list[str]]:
    sort_keys, haystacks, facts = map(list, zip(*entries, strict=True))
    return {"sort_keys": sort_keys, "haystacks": haystacks, "facts": facts}


def _ids_of(stored: Sequence[Stored]) -> list[UUID]:
    return [resource.id for resource in stored]
