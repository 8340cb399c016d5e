"""Calls the write path directly, as a webhook or a push would."""

from app.mirror.collections import lock_collection
from app.mirror.write.apply import apply
from app.mirror.write.plan import Plan
from app.records.shaper import Shaper


def write(collection, origin, records=(), stale_ids=(), deleted_ids=()):
    plan = Plan(lock_collection(collection.id), origin)
    plan.store(Shaper(collection.resource_type).shape(records).records)
    plan.mark_stale(stale_ids)
    plan.delete(deleted_ids)
    apply(plan)
    return plan
