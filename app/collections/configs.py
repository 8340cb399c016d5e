"""Saving and deleting sync configs, and the connectors that have them."""

from collections.abc import Sequence
from functools import partial
from uuid import UUID

from sqlalchemy import delete, select

from app.accounts import audit
from app.collections.holds import drop_outdated_hold, list_afresh
from app.collections.models import QUEUED, RUNNING, Run, SyncConfig
from app.collections.policy import Policy, policy_from
from app.connectors.models import Connector
from app.connectors.store import ConnectorChanges, update_connector
from app.connectors.upstream import require_served_type
from app.core.clock import now
from app.core.database import after_commit, db
from app.core.errors import Invalid, NotFound
from app.core.redis_store import tolerating_redis_outage
from app.mirror.announcements import announce_change
from app.mirror.collections import ensure_collection, erase_collections, lock_collections
from app.mirror.models import UNLISTED, UNSEEN, Collection
from app.mirror.read import cache
from app.mirror.write.departures import change_flags
from app.mirror.write.left_out_groups import forget_left_out
from app.records.record import GROUP, USER, is_resource_type
from app.runs import lifecycle
from app.runs.queue import groups_first, lock_config, request_run
from app.runs.schedules import clear_timer, reschedule

_SCHEDULE_FIELDS = ("enabled", "cron_schedule", "full_cron_schedule", "timezone")


def list_configs(connector: Connector) -> Sequence[SyncConfig]:
    query = select(SyncConfig).filter_by(connector_id=connector.id)
    return db.session.scalars(groups_first(query)).all()


def find_config(connector_id: UUID, resource_type: str) -> SyncConfig | None:
    if not is_resource_type(resource_type):
        return None
    query = select(SyncConfig).filter_by(connector_id=connector_id, resource_type=resource_type)
    return db.session.scalar(query)


def get_config(connector: Connector, resource_type: str) -> SyncConfig:
    config = find_config(connector.id, resource_type)
    if config is None:
        raise NotFound("This connector has no sync config for that resource type.")
    return config


def check_config(connector: Connector, resource_type: str, changes: Policy) -> None:
    """Raises what `save_config` would, without saving."""
    require_served_type(connector, resource_type)
    changes.filter_rules.require_fit_for(resource_type)
    if not connector.kind.pulled and (changes.cron_schedule or changes.full_cron_schedule):
        raise Invalid.field(
            "cronSchedule" if changes.cron_schedule else "fullCronSchedule",
            f"a {connector.type} connector receives its records, so it takes no schedule",
        )


def save_config(connector: Connector, resource_type: str, changes: Policy) -> SyncConfig:
    """A field that `changes` did not set keeps its value. A new, enabled config gets a run."""
    check_config(connector, resource_type, changes)
    collection = ensure_collection(connector, resource_type)
    lock_collections(connector.id)
    existing = lock_config(collection.id)
    before = policy_from(existing, connector.type)
    after = before.model_copy(update={n: getattr(changes, n) for n in changes.model_fields_set})
    config = existing or SyncConfig(
        collection_id=collection.id,
        connector_id=connector.id,
        resource_type=resource_type,
        rules_revision=1,
    )
    for column, value in (after.as_columns() | {"updated_at": now()}).items():
        setattr(config, column, value)
    db.session.add(config)
    if after.filter_rules.in_effect() != before.filter_rules.in_effect():
        config.rules_revision += 1
        _rules_were_replaced(connector, collection)
    if not existing or any(getattr(after, n) != getattr(before, n) for n in _SCHEDULE_FIELDS):
        reschedule(config, now())
    if not existing and after.enabled and connector.kind.pulled and not connector.paused:
        request_run(config, "connect")
    saved = changes.model_dump(mode="json", exclude_unset=True)
    audit.record("sync_config_saved", connector.id, resourceType=resource_type, changes=saved)
    db.session.commit()
    return config


def delete_config(connector: Connector, resource_type: str) -> None:
    """Its schedule and its unfinished runs go with it. The resources stay."""
    config = get_config(connector, resource_type)
    lock_collections(connector.id)
    if lock_config(config.collection_id) is None:
        raise NotFound("The sync config has been deleted.")
    unfinished = select(Run).where(
        Run.collection_id == config.collection_id, Run.status.in_((QUEUED, RUNNING))
    )
    for run in db.session.scalars(unfinished.with_for_update()).all():
        lifecycle.cancel(run)
    clear_timer(config)
    after_commit(partial(_forget_cached, connector.id))
    collection, had_rules = config.collection, any(config.filter_rules.values())
    db.session.delete(config)
    if had_rules:
        _rules_were_replaced(connector, collection)
    audit.record("sync_config_deleted", connector.id, resourceType=resource_type)
    db.session.commit()


def reconfigure_connector(connector: Connector, changes: ConnectorChanges) -> None:
    """What was concluded under the old settings does not outlive them."""
    collections = lock_collections(connector.id)

    def start_afresh() -> None:
        after_commit(partial(_forget_cached, connector.id))
        for collection in collections:
            lifecycle.restart_running(collection.id)
            forget_left_out(collection.id)
            # It may now be another upstream, or one that gives no single records.
            change_flags(collection.id, UNLISTED, UNSEEN)
            drop_outdated_hold(connector, collection)

    update_connector(connector, changes, start_afresh)


def delete_connector(connector: Connector) -> None:
    """With its configs, runs, tokens and all that was mirrored. The audit log keeps its entries."""
    erase_collections(connector.id)
    for config in list_configs(connector):
        clear_timer(config)
    after_commit(partial(_forget_cached, connector.id))
    after_commit(partial(announce_change, connector.workspace_id))
    audit.record("connector_deleted", connector.id, name=connector.name, type=connector.type)
    db.session.execute(delete(SyncConfig).filter_by(connector_id=connector.id))
    db.session.delete(connector)
    db.session.commit()


def _rules_were_replaced(connector: Connector, collection: Collection) -> None:
    after_commit(partial(_forget_cached, connector.id))
    lifecycle.restart_running(collection.id)
    drop_outdated_hold(connector, collection)
    if collection.resource_type == GROUP:
        forget_left_out(collection.id)
        users = find_config(connector.id, USER)
        by_groups = users and users.filter_rules.get("memberOfSyncedGroups")
        if users and by_groups and drop_outdated_hold(connector, users.collection):
            # Groups run first, so the users are then judged by those that the new rules admit.
            list_afresh(connector, collection)


def _forget_cached(connector_id: UUID) -> None:
    with tolerating_redis_outage("clear a connector's cache"):
        cache.forget_connector(connector_id)
