"""Deleting one collection, such as one that a stray push or webhook has made."""

from functools import partial
from uuid import UUID

from sqlalchemy import delete, exists, select

from app.accounts import audit
from app.collections.configs import find_config
from app.collections.models import ReshapeTask
from app.connectors.models import Connector
from app.core.database import action, after_commit, db
from app.core.errors import Conflict, NotFound
from app.core.redis_store import tolerating_redis_outage
from app.mirror.collections import erase_collections, find_collection
from app.mirror.log.feed_marks import announce_change
from app.mirror.models import Collection
from app.mirror.read import cache


@action()
def delete_collection(connector: Connector, resource_type: str) -> None:
    """With its resources, history, jobs, runs, config and suppressions."""
    collection = find_collection(connector.id, resource_type)
    if collection is None or not erase_collections(connector.id, Collection.id == collection.id):
        raise NotFound("There is no such collection.")
    if connector.kind.pulled and find_config(connector.id, resource_type):
        raise Conflict("This collection is synced. Delete its sync config first.")
    erasing = ReshapeTask.collection_id == collection.id, ReshapeTask.sealed_subject.is_not(None)
    if db.session.scalar(select(exists().where(*erasing))):
        # Its task would go too, before it has reached the copies that are kept elsewhere.
        raise Conflict("A record of this collection is being erased. Try again when that is done.")
    db.session.refresh(collection)
    count = collection.live_count + collection.stale_count
    audit.record("collection_deleted", connector.id, resourceType=resource_type, count=count)
    db.session.execute(delete(Collection).filter_by(id=collection.id))
    after_commit(partial(_forget_cached, connector.id))
    after_commit(partial(announce_change, connector.workspace_id))


def _forget_cached(connector_id: UUID) -> None:
    with tolerating_redis_outage("clear a connector's cache"):
        cache.forget_connector(connector_id)
