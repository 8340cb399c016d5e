"""A connector as a page's heading shows it: the workspace's own, or one shared with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from sqlalchemy import select

from app.connectors.models import Connector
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


def shown(readable: ReadableConnector) -> ShownConnector:
    return readable.own or next(c for c in shared_connectors() if c.id == readable.id)
