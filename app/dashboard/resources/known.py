"""What a resource is called and where it belongs, also when only its history is left."""

from typing import NamedTuple
from uuid import UUID

from app.core.errors import NotFound
from app.core.paging import Paging
from app.mirror.read.reader import ReadableConnector, Reader


class Known(NamedTuple):
    id: UUID
    name: str
    resource_type: str
    readable: ReadableConnector
    # `staled`, `deleted`, `purged` or `erased`. None while it is live.
    fate: str | None

    @property
    def is_shared(self) -> bool:
        return self.readable.own is None


def known_as(resource_id: UUID) -> Known:
    """Raises NotFound."""
    reader = Reader()
    try:
        row = reader.get(resource_id, brief=True)
    except NotFound:
        [last] = reader.history(resource_id, Paging(page_size=1)).items
        collection = reader.collection(last.collection_id)
        where = collection.resource_type, reader.connector(collection.connector_id)
        return Known(resource_id, last.display_name, *where, last.action)
    where = row.resource_type, reader.connector(row.connector_id)
    return Known(resource_id, row.display_name, *where, "staled" if row.stale_since else None)
