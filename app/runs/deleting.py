"""Deleting a connector or a collection, in steps that each take a moment, however large it is.

The wish is stored first. Then the logs go, which the database would otherwise delete all at once.
Then the row itself goes, after which nothing shows what is left. Last, that is swept away.
A worker goes on wherever the request has left off.
"""

import time
from functools import partial
from uuid import UUID

from sqlalchemy import ColumnElement, delete, exists, select

from app.accounts import audit
from app.collections.configs import find_config, list_configs
from app.collections.disputes import check_disputes
from app.collections.models import ReshapeTask, SyncConfig
from app.connectors.models import Connector
from app.connectors.slices import SLICE_SECONDS, Slice, take_wake, wake_once
from app.connectors.store import get_connector
from app.core.clock import now
from app.core.database import (
    action,
    after_commit,
    db,
    lock_named,
    maintenance_scope,
    release_connection,
    sql,
    workspace_scope,
)
from app.core.errors import Conflict, NotFound
from app.core.lock_waits import without_blocking
from app.mirror.collections import find_collection, lock_collection, lock_for_deletion, sweep_some
from app.mirror.log.batches import announce_deletion
from app.mirror.log.feed_marks import announce_change
from app.mirror.models import Collection, Deletion
from app.mirror.write.apply import apply
from app.mirror.write.plan import Origin, Plan
from app.mirror.write.stored import next_ids
from app.runs.reconfiguring import forget_cached
from app.runs.schedules import clear_timer

DELETION_JOB = "app.runs.deleting.go_on_deleting"

# For this long the request sweeps by itself, so that a small deletion is whole when it answers.
_REQUEST_SECONDS = 2
_LOG_BATCH = 2000
_OF_THE_COLLECTIONS = "collection_id = ANY(%(collections)s) AND ended_at IS NOT NULL"
_LOGS = {
    "captured_page": f"run_id IN (SELECT id FROM sync_run WHERE {_OF_THE_COLLECTIONS})",
    "sync_run": _OF_THE_COLLECTIONS,
    "push_job": _OF_THE_COLLECTIONS,
    "webhook_delivery": "connector_id = %(connector)s AND %(is_whole)s",
}


def delete_connector(connector: Connector) -> None:
    """Also deletes its configs, runs, tokens and resources. Its audit entries stay."""
    with action():
        if (deletion_id := _under_way(connector, None)) is None:
            named = {"name": connector.name, "type": get_connector(connector.id).type}
            audit.record("connector_deleted", connector.id, None, **named)
            deletion_id = _begin(connector, None)
    _finish(deletion_id)


def delete_collection(connector: Connector, resource_type: str) -> None:
    """With its resources, history, jobs, runs, config and suppressions."""
    with action():
        if (found := find_collection(connector.id, resource_type)) is None:
            raise NotFound("There is no such collection.")
        deletion_id = _under_way(connector, found.id)
        collection = lock_collection(found.id)
        if connector.kind.pulled and find_config(connector.id, resource_type):
            raise Conflict("This collection is synced. Delete its sync config first.")
        erasing = ReshapeTask.collection_id == found.id, ReshapeTask.sealed_subject.is_not(None)
        if db.session.scalar(select(exists().where(*erasing))):
            # Its task would go too, before it has reached the copies that are kept elsewhere.
            raise Conflict(
                "A record of this collection is being erased. Try again when that is done."
            )
        if deletion_id is None:
            count = collection.live_count + collection.stale_count
            described = {"resourceType": resource_type, "count": count}
            audit.record("collection_deleted", connector.id, None, **described)
            deletion_id = _begin(connector, collection.id)
    _finish(deletion_id)


def wake_for_deletions() -> None:
    with maintenance_scope():
        deletion_ids = db.session.scalars(select(Deletion.id)).all()
        release_connection()
    for deletion_id in deletion_ids:
        wake_once(DELETION_JOB, deletion_id)


def go_on_deleting(deletion_id: str) -> None:
    id_, time_slice = UUID(deletion_id), Slice(SLICE_SECONDS)
    take_wake(DELETION_JOB, id_)
    with maintenance_scope():
        workspace_id = db.session.scalar(select(Deletion.workspace_id).filter_by(id=id_))
        release_connection()
    if workspace_id is None:
        return
    with workspace_scope(workspace_id):
        while without_blocking(partial(_take_step, id_)):
            if time_slice.is_over():
                wake_once(DELETION_JOB, id_)
                break


def _under_way(connector: Connector, collection_id: UUID | None) -> UUID | None:
    """A repeated request helps the first to its end."""
    lock_named(f"deleting in {connector.id}")
    same = select(Deletion.id).filter_by(connector_id=connector.id, collection_id=collection_id)
    return db.session.scalar(same)


def _begin(connector: Connector, collection_id: UUID | None) -> UUID:
    deletion = Deletion(connector_id=connector.id, collection_id=collection_id)
    db.session.add(deletion)
    db.session.flush()
    deletion_id = deletion.id
    _take_step(deletion_id)
    return deletion_id


def _finish(deletion_id: UUID) -> None:
    """Returns once the row is gone."""
    deadline = time.monotonic() + _REQUEST_SECONDS
    while step := without_blocking(partial(_take_step, deletion_id)):
        if step == "swept" and time.monotonic() > deadline:
            wake_once(DELETION_JOB, deletion_id)
            break


@action()
def _take_step(deletion_id: UUID) -> str | None:
    """Returns what it did, `emptied` or `swept`, or None if nothing is left to do."""
    deletion = db.session.get(Deletion, deletion_id, with_for_update=True, populate_existing=True)
    if deletion is None:
        return None
    if deletion.removed_ids is None:
        if _empty_some(deletion):
            return "emptied"
        deletion.removed_ids = _remove(deletion)
    if sweep_some(deletion.removed_ids):
        return "swept"
    db.session.delete(deletion)
    return None


def _empty_some(deletion: Deletion) -> bool:
    """Returns whether so much was there that more may be left."""
    ids = list(db.session.scalars(select(Collection.id).where(*_covered_by(deletion))))
    is_whole = deletion.collection_id is None
    if ids and not is_whole and _delete_some_resources(lock_collection(ids[0])):
        return True
    parameters = {"collections": ids, "connector": deletion.connector_id, "is_whole": is_whole}
    for table, condition in _LOGS.items():
        some = f"SELECT ctid FROM {table} WHERE {condition} LIMIT {_LOG_BATCH}"
        deleting = f"DELETE FROM {table} WHERE ctid = ANY(ARRAY({some}))"
        if sql(deleting, parameters).rowcount == _LOG_BATCH:
            return True
    return False


def _delete_some_resources(collection: Collection) -> bool:
    """Before their collection: its connector stays, and would still show them under its id."""
    plan = Plan(collection, Origin("cleanup", None, now()), is_settlement=True, is_unlogged=True)
    plan.delete(next_ids(collection, ""))
    apply(plan)
    if plan.deleted and collection.live_count + collection.stale_count:
        return True
    check_disputes(collection)
    return False


def _remove(deletion: Deletion) -> list[UUID]:
    """Returns the ids of the collections that went."""
    ids = lock_for_deletion(*_covered_by(deletion))
    named = select(Collection, Connector.slug).join(Connector).where(Collection.id.in_(ids))
    for collection, slug in db.session.execute(named.order_by(Collection.resource_type)).all():
        announce_deletion(collection, f"{slug}.{collection.resource_type}")
    after_commit(partial(forget_cached, deletion.connector_id))
    after_commit(partial(announce_change, deletion.workspace_id))
    if deletion.collection_id is not None:
        db.session.execute(delete(Collection).filter_by(id=deletion.collection_id))
    elif connector := db.session.get(Connector, deletion.connector_id, populate_existing=True):
        for config in list_configs(connector):
            clear_timer(config)
        db.session.execute(delete(SyncConfig).filter_by(connector_id=connector.id))
        db.session.delete(connector)
    return ids


def _covered_by(deletion: Deletion) -> list[ColumnElement[bool]]:
    if deletion.collection_id is None:
        return [Collection.connector_id == deletion.connector_id]
    return [Collection.id == deletion.collection_id]
