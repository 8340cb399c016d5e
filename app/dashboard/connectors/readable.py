"""A connector as a page's heading shows it: the workspace's own, or one shared with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from sqlalchemy import select

from app.connectors.models import Connector
from app.connectors.store import all_connectors
from app.core.database import current_workspace_id, db
from app.mirror.models import Collection, CollectionAccess
from app.mirror.read.reader import ReadableConnector


@dataclass(frozen=True)
class SharedConnector:
    id: UUID
    name: str
    owner_name: str


ShownConnector = Connector | SharedConnector


def shared_connectors() -> Sequence[SharedConnector]:
    access = CollectionAccess
    query = (
        select(Collection.connector_id, access.connector_name, access.owner_name)
        .join(access, access.collection_id == Collection.id)
        .where(access.workspace_id == current_workspace_id())
        .where(Collection.workspace_id != current_workspace_id())
        .distinct()
        .order_by(access.connector_name)
    )
    return [SharedConnector(*row) for row in db.session.execute(query)]


def connector_names(collections: Sequence[Collection]) -> dict[str, str]:
    """By id, of those that have one of the collections."""
    names = {one.id: one.name for one in all_connectors()}
    names |= {one.id: f"{one.name}, shared by {one.owner_name}" for one in shared_connectors()}
    in_use = {collection.connector_id for collection in collections}
    return {str(id_): name for id_, name in names.items() if id_ in in_use}


def shown(readable: ReadableConnector) -> ShownConnector:
    return readable.own or next(c for c in shared_connectors() if c.id == readable.id)
