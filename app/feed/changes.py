"""Turns entries of the log into the changes that a pull returns."""

from collections.abc import Sequence
from typing import Any

from app.core.clock import iso
from app.feed.log import Delete, Upsert
from app.mirror.models import Collection
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow


def as_changes(
    aggregate: str, collection: Collection, entries: Sequence[Upsert | Delete]
) -> list[dict[str, Any]]:
    reader, positions = Reader(), [entry.seq for entry in entries if isinstance(entry, Upsert)]
    upserts = {row.seq: _upsert(reader, row) for row in reader.at_positions(collection, positions)}
    # An event id is the collection's id ending in the position, so it is the same in every pull.
    id_stem = str(collection.id)[:-12]
    return [
        {
            **(_delete(entry) if isinstance(entry, Delete) else upserts[entry.seq]),
            "aggregate": aggregate,
            "eventId": f"{id_stem}{entry.seq:012x}",
            "seq": entry.seq,
        }
        for entry in entries
    ]


def _upsert(reader: Reader, row: ResourceRow) -> dict[str, Any]:
    entity = reader.present(row)
    entity["etag"] = f"{row.seq}-{row.sync_hash[:8].hex()}"
    return {"type": "upsert", "entity": entity, "occurredAt": entity["updatedAt"]}


def _delete(entry: Delete) -> dict[str, Any]:
    return {
        "type": "delete",
        "entityId": str(entry.resource_id),
        "externalId": entry.external_id,
        "occurredAt": iso(entry.occurred_at),
    }
