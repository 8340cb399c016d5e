"""A resource as a writer finds it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import planning_without, sql
from app.mirror.models import Collection


class Stored(NamedTuple):
    id: UUID
    external_id: str
    display_name: str
    email: str | None
    attributes: dict[str, Any]
    # None until a worker has derived it, after an upgrade.
    profile: dict[str, Any] | None
    sync_hash: bytes
    stale_since: datetime | None

    def as_json(self) -> dict[str, Any]:
        return {
            "externalId": self.external_id,
            "displayName": self.display_name,
            "email": self.email,
            "attributes": self.attributes,
        }


class Names(NamedTuple):
    """For whoever needs no attributes, which in a large group are megabytes."""

    external_id: str
    display_name: str
    email: str | None


# LATERAL with a LIMIT forces an index lookup for each id, whatever the planner's statistics say.
BY_EXTERNAL_ID = """
unnest(%(external_ids)b::text[]) AS wanted(id), LATERAL (
    SELECT {columns} FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id = wanted.id
    LIMIT 1
) found
"""
_COLUMNS = ", ".join(Stored._fields)
_LOAD = "SELECT found.* FROM" + BY_EXTERNAL_ID.format(columns=_COLUMNS)
_LOAD_NAMES = "SELECT found.* FROM" + BY_EXTERNAL_ID.format(columns=", ".join(Names._fields))
_SIZES = "SELECT found.* FROM" + BY_EXTERNAL_ID.format(
    columns="external_id, octet_length(attributes::text) AS size"
)
_NEXT_IDS = """
SELECT external_id, pg_column_size(attributes) FROM connector_resource
WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id > %(after)s
ORDER BY external_id LIMIT 500
"""
_LATEST_LIVE = """
SELECT external_id, pg_column_size(attributes) FROM connector_resource
WHERE collection_id = %(collection)s AND stale_since IS NULL ORDER BY seq DESC LIMIT 200
"""
_MORE_IDS = """
SELECT array_agg(external_id), array_agg(is_live) FROM (
    SELECT external_id, stale_since IS NULL AS is_live FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id > %(after)s
    ORDER BY external_id LIMIT 20000
) batch
"""
# As stored, so compressed. It keeps a batch of large groups from filling the memory.
_BATCH_BYTES = 2_000_000


def identity_of(collection: Collection) -> dict[str, Any]:
    """The parameters by which statements name a collection."""
    return {
        "workspace": collection.workspace_id,
        "connector": collection.connector_id,
        "collection": collection.id,
        "type": collection.resource_type,
    }


def load_stored(collection: Collection, external_ids: Sequence[str]) -> dict[str, Stored]:
    if not external_ids:
        return {}
    rows = sql(_LOAD, identity_of(collection) | {"external_ids": list(external_ids)})
    return {row.external_id: Stored(*row) for row in rows}


def load_names(collection: Collection, external_ids: Sequence[str]) -> dict[str, Names]:
    rows = sql(_LOAD_NAMES, identity_of(collection) | {"external_ids": list(external_ids)})
    return {row.external_id: Names(*row) for row in rows}


def attribute_sizes(collection: Collection, external_ids: Sequence[str]) -> dict[str, int]:
    """In bytes of JSON, by external id."""
    rows = sql(_SIZES, identity_of(collection) | {"external_ids": list(external_ids)})
    return {row.external_id: row.size for row in rows}


def next_ids(collection: Collection, after: str) -> list[str]:
    """A batch of external ids, live or stale, for a walk through the whole collection."""
    with walking_an_index():
        return first_batch(sql(_NEXT_IDS, identity_of(collection) | {"after": after}).all())


def latest_live(collection: Collection) -> list[Stored]:
    """A batch of the live resources that were written last."""
    with walking_an_index():
        ids = first_batch(sql(_LATEST_LIVE, identity_of(collection)).all())
    return list(load_stored(collection, ids).values())


def every_external_id(collection: Collection) -> Iterator[tuple[str, bool]]:
    """Each with whether its resource is live."""
    after = ""
    while True:
        with walking_an_index():
            ids, are_live = sql(_MORE_IDS, identity_of(collection) | {"after": after}).one()
        if not ids:
            return
        yield from zip(ids, are_live, strict=True)
        after = ids[-1]


def walking_an_index() -> AbstractContextManager[None]:
    """Without statistics, the planner would read and sort all the remaining rows for each batch."""
    return planning_without("sort")


def first_batch(ids_and_sizes: Sequence[Sequence[Any]]) -> list[str]:
    ids, total = [], 0
    for external_id, size in ids_and_sizes:
        ids.append(external_id)
        if (total := total + size) > _BATCH_BYTES:
            break
    return ids
