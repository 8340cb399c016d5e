"""Making, locking, finding and erasing collections."""

from collections.abc import Sequence
from uuid import UUID

from sqlalchemy import ColumnElement, Select, select
from sqlalchemy.dialects.postgresql import insert

from app.connectors.models import Connector
from app.connectors.store import lock_connector
from app.core.database import db, rising_ids, sql
from app.core.errors import NotFound
from app.mirror.models import Collection, Resource
from app.records.record import is_resource_type

_TABLES_WITHOUT_FOREIGN_KEYS = (
    "connector_resource",
    "resource_search",
    "resource_key",
    "held_change",
    "membership",
    "resource_history",
    "resource_tombstone",
    "listing_page",
    "page_digest",
    "left_out_group",
    "feed_mark",
)


def find_collection(connector_id: UUID, resource_type: str) -> Collection | None:
    if not is_resource_type(resource_type):
        return None
    query = select(Collection).filter_by(connector_id=connector_id, resource_type=resource_type)
    return db.session.scalar(query)


def resource_types_of(connector_id: UUID) -> Sequence[str]:
    query = select(Collection.resource_type).filter_by(connector_id=connector_id)
    return db.session.scalars(query.order_by(Collection.resource_type)).all()


def find_resource(connector_id: UUID, resource_type: str, external_id: str) -> Resource | None:
    """For writers. To show a resource, use the `Reader`."""
    query = select(Resource).filter_by(
        connector_id=connector_id, resource_type=resource_type, external_id=external_id
    )
    return db.session.scalar(query)


def ensure_collection(connector: Connector, resource_type: str) -> Collection:
    """Making a collection takes a lock that all workspaces share, so commit soon."""
    while (collection := find_collection(connector.id, resource_type)) is None:
        if not is_resource_type(resource_type):
            raise ValueError(f"{resource_type!r} is not a resource type")
        # With a rising id, the rows of a first load go to the end of each index, which is faster.
        id_ = UUID(rising_ids(1)[0])
        row = {"id": id_, "connector_id": connector.id, "resource_type": resource_type}
        db.session.execute(insert(Collection).values(row).on_conflict_do_nothing())
    return collection


def lock_collection(collection_id: UUID) -> Collection:
    """Every writer holds this until it commits. Take it before a config's or a run's lock."""
    db.session.flush()
    collection = db.session.get(
        Collection, collection_id, with_for_update={"key_share": True}, populate_existing=True
    )
    if collection is None:
        raise NotFound("The collection, or its connector, has been deleted.")
    return collection


def lock_collections(connector_id: UUID) -> Sequence[Collection]:
    """All of a connector's. Whoever locks several takes them in this order, before any other."""
    query = _in_lock_order(Collection.connector_id == connector_id).with_for_update(key_share=True)
    return db.session.scalars(query.execution_options(populate_existing=True)).all()


def lock_set_up(connector: Connector) -> None:
    """Keeps its settings and sync configs as they are until the commit, and reads it afresh."""
    lock_collections(connector.id)
    lock_connector(connector)


def pin_collections(*conditions: ColumnElement[bool]) -> None:
    """Keeps them from being deleted until the commit, and waits for no writer.

    Deleting a connector locks its collections, and then all that belongs to them. Whoever locks
    any of that first, such as a config or a run, would deadlock with it.
    """
    query = _in_lock_order(*conditions).with_only_columns(Collection.id)
    db.session.execute(query.with_for_update(read=True, key_share=True))


def erase_collections(connector_id: UUID, *conditions: ColumnElement[bool]) -> int:
    """Deletes what the database does not delete by itself along with them. Returns how many."""
    query = _in_lock_order(Collection.connector_id == connector_id, *conditions)
    collection_ids = list(
        db.session.scalars(query.with_only_columns(Collection.id).with_for_update())
    )
    for table in _TABLES_WITHOUT_FOREIGN_KEYS:
        sql(f"DELETE FROM {table} WHERE collection_id = ANY(%(ids)s)", {"ids": collection_ids})
    return len(collection_ids)


def _in_lock_order(*conditions: ColumnElement[bool]) -> Select[Collection]:
    return select(Collection).where(*conditions).order_by(Collection.id)
