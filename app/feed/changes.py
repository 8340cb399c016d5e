"""Entries of the log, as the changes that a pull gives."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple, cast

import orjson

from app.core.clock import iso
from app.core.database import sql
from app.feed.log import Delete, Upsert
from app.mirror.models import Collection, Resource
from app.mirror.read.query import resource_json

_RESOURCES = """
SELECT attributes::text, seq, id::text, connector_id::text, resource_type, external_id,
       display_name, email, sync_hash, stale_since, absence, confirmed_at, created_at, updated_at
FROM connector_resource WHERE collection_id = %(collection)s AND seq = ANY(%(positions)b::int8[])
"""


class _PlainResource(NamedTuple):
    """What `resource_json` reads. Mapped objects and parsed attributes cost far more time."""

    collection: Collection
    attributes: orjson.Fragment
    seq: int
    id: str
    connector_id: str
    resource_type: str
    external_id: str
    display_name: str
    email: str | None
    sync_hash: bytes
    stale_since: datetime | None
    absence: str | None
    confirmed_at: datetime
    created_at: datetime
    updated_at: datetime

    @property
    def synced_at(self) -> Any:
        return vars(Resource)["synced_at"].fget(self)


def as_changes(
    aggregate: str, collection: Collection, entries: Sequence[Upsert | Delete]
) -> list[dict[str, Any]]:
    resources = _resources_at(collection, [e.seq for e in entries if isinstance(e, Upsert)])
    # An event's id is its collection's, ending in its position: the same in every pull.
    id_stem = str(collection.id)[:-12]
    return [
        {
            **(_delete(entry) if isinstance(entry, Delete) else _upsert(resources[entry.seq])),
            "aggregate": aggregate,
            "eventId": f"{id_stem}{entry.seq:012x}",
            "seq": entry.seq,
        }
        for entry in entries
    ]


def _resources_at(collection: Collection, positions: Sequence[int]) -> dict[int, _PlainResource]:
    if not positions:
        return {}
    rows = sql(_RESOURCES, {"collection": collection.id, "positions": list(positions)}).all()
    resources = (_PlainResource(collection, orjson.Fragment(text), *rest) for text, *rest in rows)
    return {resource.seq: resource for resource in resources}


def _upsert(resource: _PlainResource) -> dict[str, Any]:
    entity = resource_json(cast(Resource, resource))
    entity["etag"] = f"{resource.seq}-{entity['syncHash'][:16]}"
    return {"type": "upsert", "entity": entity, "occurredAt": entity["updatedAt"]}


def _delete(entry: Delete) -> dict[str, Any]:
    return {
        "type": "delete",
        "entityId": str(entry.resource_id),
        "externalId": entry.external_id,
        "occurredAt": iso(entry.occurred_at),
    }
