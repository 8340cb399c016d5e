"""Makes the rosters of large groups and keeps them near the present, so that readers need not.

No answer depends on this: a reader does what is left. So Redis may remember how far each
collection has been searched for large groups.
"""

from typing import Any
from uuid import UUID

from app.connectors.slices import SLICE_SECONDS, Slice, wake_once, work_one_slice
from app.core.database import action, maintenance_scope, release_connection
from app.core.redis_store import prefixed, redis_client
from app.mirror.write.roster_search import (
    FEW_CHANGES,
    Progress,
    begin_rosters_after,
    lagging_rosters,
    progress_of_collections,
)
from app.mirror.write.rosters import ROSTER_JOB, take_step
from app.records.record import GROUP


def wake_for_rosters() -> None:
    with maintenance_scope():
        collections = progress_of_collections()
        due = {connector_id for connector_id, _ in lagging_rosters()}
        release_connection()
    stored: Any = redis_client().hgetall(_searched_key())
    for collection in collections:
        if _is_due(collection, int(stored.pop(str(collection.id).encode(), 0))):
            due.add(collection.connector_id)
    if stored:
        redis_client().hdel(_searched_key(), *stored)
    for connector_id in due:
        wake_once(ROSTER_JOB, connector_id)


def keep_rosters(connector_id: str, seconds: float = SLICE_SECONDS) -> None:
    work_one_slice(ROSTER_JOB, UUID(connector_id), _work, seconds)


def _work(connector_id: UUID, time_slice: Slice) -> bool:
    while _search_on(connector_id) or _step_on(connector_id):
        if time_slice.is_over():
            return True
    return False


def _search_on(connector_id: UUID) -> bool:
    for collection in progress_of_collections(connector_id):
        stored: Any = redis_client().hget(_searched_key(), str(collection.id))
        if _is_due(collection, searched := int(stored or 0)):
            with action():
                reached = begin_rosters_after(collection, searched)
            redis_client().hset(_searched_key(), str(collection.id), str(reached))
            return True
    return False


def _step_on(connector_id: UUID) -> bool:
    """Returns whether a roster took a step."""
    for _, group_id in lagging_rosters(connector_id):
        with action():
            if take_step(connector_id, group_id):
                return True
    return False


def _is_due(collection: Progress, searched: int) -> bool:
    """One change to a group can make it large. A restored database may lie behind the search."""
    enough = 1 if collection.resource_type == GROUP else FEW_CHANGES
    return not 0 <= collection.position - searched < enough


def _searched_key() -> str:
    return prefixed("rosters:searched")
