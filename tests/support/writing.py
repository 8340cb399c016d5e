"""Calls the write path directly, as a webhook or a push would."""

from datetime import timedelta
from uuid import UUID

from app.connectors.store import get_connector
from app.core.clock import now
from app.core.database import action, db, workspace_scope
from app.mirror.collections import ensure_collection, lock_collection
from app.mirror.write.apply import apply
from app.mirror.write.plan import Origin, Plan
from app.records.shaper import Shaper
from tests.support.mirrored import Mirrored


def write(collection, origin, records=(), stale_ids=(), deleted_ids=()):
    plan = Plan(lock_collection(collection.id), origin)
    plan.store(Shaper(collection.resource_type).shape(records).records)
    plan.mark_stale(stale_ids)
    plan.delete(deleted_ids)
    apply(plan)
    return plan


def write_to(source, resource_type, *records, **lists):
    """For a `Source`, from outside any app context."""
    workspace_id = UUID(source.project.rpartition("/")[2])
    with source.app.app_context(), workspace_scope(workspace_id), action():
        collection = ensure_collection(get_connector(source.id), resource_type)
        write(collection, Origin("webhook", "event-1", now()), records, **lists)


class Written(Mirrored):
    def write(self, resource_type, *records, seconds_ago=0, **lists):
        collection = ensure_collection(self.connector, resource_type)
        origin = Origin("webhook", "event-1", now() - timedelta(seconds=seconds_ago), now())
        plan = write(collection, origin, records, **lists)
        db.session.commit()
        return plan
