"""The one form in which a resource is read, whether from the mirror, the cache or the upstream."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

import orjson
from sqlalchemy import Select, Text, cast, select

from app.core import json_codec
from app.core.clock import iso, now
from app.core.database import db
from app.mirror.models import Collection, Resource
from app.records.record import Record


class ResourceRow(NamedTuple):
    """A plain tuple with its attributes as text: ORM objects and parsing would slow the feed."""

    # `id`, `created_at` and `updated_at` are None if only the upstream has the record.
    id: UUID | None
    connector_id: UUID
    resource_type: str
    external_id: str
    display_name: str
    email: str | None
    attributes_json: str | bytes
    sync_hash: bytes
    stale_since: datetime | None
    created_at: datetime | None
    updated_at: datetime | None
    # When the upstream last confirmed it.
    synced_at: datetime
    # As in `Resource`. None unless the row was read from the mirror.
    absence: str | None = None
    seq: int | None = None

    @property
    def attributes(self) -> Any:
        return json_codec.loads(self.attributes_json)


# Narrow this, and pass it to `load_rows`.
SELECT_ROWS = select(
    Resource.id,
    Resource.connector_id,
    Resource.resource_type,
    Resource.external_id,
    Resource.display_name,
    Resource.email,
    cast(Resource.attributes, Text),
    Resource.sync_hash,
    Resource.stale_since,
    Resource.created_at,
    Resource.updated_at,
    Resource.confirmed_at,
    Resource.absence,
    Resource.seq,
    cast(Resource.collection_id, Text),
)


def load_rows(statement: Select[*tuple[Any, ...]]) -> list[ResourceRow]:
    """A complete pass confirms the resources that it found unchanged without writing to them, so
    `synced_at` is derived here from the collection's last pass."""
    db.session.flush()
    found = db.session.connection().execute(statement).all()
    last_passes = {key: _last_complete_pass(UUID(key)) for key in {values[-1] for values in found}}
    rows = []
    for values in found:
        row, last_pass = ResourceRow._make(values[:-1]), last_passes[values[-1]]
        if last_pass and last_pass > row.synced_at and not (row.stale_since or row.absence):
            row = ResourceRow._make((*row[:-3], last_pass, row.absence, row.seq))
        rows.append(row)
    return rows


def rows_in_order(ids: Sequence[UUID]) -> list[ResourceRow]:
    found = {row.id: row for row in load_rows(SELECT_ROWS.where(Resource.id.in_(ids)))}
    return [found[resource_id] for resource_id in ids if resource_id in found]


def fetched_row(
    record: Record, connector_id: UUID, resource_type: str, mirrored: ResourceRow | None
) -> ResourceRow:
    """For a record that the upstream has just returned."""
    return ResourceRow(
        id=mirrored.id if mirrored else None,
        connector_id=connector_id,
        resource_type=resource_type,
        external_id=record.external_id,
        display_name=record.display_name,
        email=record.email,
        attributes_json=record.attributes_json,
        sync_hash=record.sync_hash,
        stale_since=None,
        created_at=mirrored.created_at if mirrored else None,
        updated_at=mirrored.updated_at if mirrored else None,
        synced_at=now(),
    )


def as_document(row: ResourceRow) -> dict[str, Any]:
    """The whole resource, for `json_codec.dumps`. Answers go through `Reader.present`.

    The cache stores this too, and processes of two releases share it during an upgrade.
    `parse_document` relies on the order of the keys.
    """
    return {
        "id": row.id,
        "connectorId": row.connector_id,
        "resourceType": row.resource_type,
        "externalId": row.external_id,
        "displayName": row.display_name,
        "email": row.email,
        "attributes": orjson.Fragment(row.attributes_json),
        "syncHash": row.sync_hash.hex(),
        "staleSince": row.stale_since and iso(row.stale_since),
        "syncedAt": iso(row.synced_at),
        "createdAt": row.created_at and iso(row.created_at),
        "updatedAt": row.updated_at and iso(row.updated_at),
    }


def parse_document(text: bytes) -> ResourceRow:
    """The reverse of `as_document`. The attributes, which may be megabytes, are cut out unparsed.

    Neither separator can occur inside a JSON string, where its quotes would be escaped.
    """
    head, _, rest = text.partition(b',"attributes":')
    attributes_json, separator, tail = rest.rpartition(b',"syncHash":')
    fields = json_codec.loads(head + separator + tail)
    return ResourceRow(
        id=fields["id"] and UUID(fields["id"]),
        connector_id=UUID(fields["connectorId"]),
        resource_type=fields["resourceType"],
        external_id=fields["externalId"],
        display_name=fields["displayName"],
        email=fields["email"],
        attributes_json=attributes_json,
        sync_hash=bytes.fromhex(fields["syncHash"]),
        stale_since=fields["staleSince"] and datetime.fromisoformat(fields["staleSince"]),
        created_at=fields["createdAt"] and datetime.fromisoformat(fields["createdAt"]),
        updated_at=fields["updatedAt"] and datetime.fromisoformat(fields["updatedAt"]),
        synced_at=datetime.fromisoformat(fields["syncedAt"]),
    )


def _last_complete_pass(collection_id: UUID) -> datetime | None:
    collection = db.session.get(Collection, collection_id)
    return collection.last_complete_pass_at if collection else None
