"""Resetting a feed, which sends every follower back to a snapshot."""

from functools import partial

from app.accounts import audit
from app.connectors.models import Connector
from app.core.database import action, after_commit
from app.core.errors import NotFound
from app.feed.aggregates import aggregate_name
from app.mirror.collections import lock_collection
from app.mirror.log.feed_marks import announce_change
from app.mirror.read.reader import Reader


@action()
def reset_feed(connector: Connector, resource_type: str | None = None) -> list[str]:
    """Resets one resource type, or all of the connector's. Returns the aggregates' names."""
    collections = Reader().connector(connector.id).of_type(resource_type)
    if resource_type is not None and not collections:
        raise NotFound("This connector has no collection of that resource type.")
    names = []
    for collection_id in sorted(collection.id for collection in collections):
        collection = lock_collection(collection_id)
        collection.feed_epoch += 1
        names.append(aggregate_name(connector.slug, collection.resource_type))
    names.sort()
    audit.record("feed_reset", connector.id, aggregates=names)
    after_commit(partial(announce_change, connector.workspace_id))
    return names
