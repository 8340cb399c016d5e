"""Compares each collection's state with the one last announced, and queues an alert per change.

No run or push ever raises an alert itself, so none can be held up by one, or forget to.
"""

from collections.abc import Iterator
from uuid import UUID

from flask import current_app
from sqlalchemy import exists, func, select

from app.accounts.models import Workspace
from app.collections.freshness import LEVELS
from app.core.database import db, maintenance_scope, release_connection, workspace_scope
from app.ops.alerts import wording
from app.ops.alerts.conditions import FRESH, Condition, conditions
from app.ops.alerts.delivering import queue_delivery
from app.ops.alerts.events import Alert, events_heard
from app.ops.alerts.models import Announced, Destination
from app.ops.process import attempting


def announce_changes() -> None:
    listening = select(Workspace.id).where(
        Workspace.suspended_at.is_(None), exists().where(Destination.workspace_id == Workspace.id)
    )
    with maintenance_scope():
        workspace_ids = db.session.scalars(listening).all()
        release_connection()
    for workspace_id in workspace_ids:
        purpose = f"look for alerts in workspace {workspace_id}"
        with attempting(current_app, purpose), workspace_scope(workspace_id):
            if _is_my_turn(workspace_id):
                _announce()
            db.session.commit()


def _is_my_turn(workspace_id: UUID) -> bool:
    """Of several schedulers, one at a time reads and writes a workspace's announced state."""
    lock = func.pg_try_advisory_xact_lock(func.hashtext(f"syncstead alerts {workspace_id}"))
    return bool(db.session.scalar(select(lock)))


def _announce() -> None:
    destinations = db.session.scalars(select(Destination)).all()
    states = {(s.connector_id, s.resource_type): s for s in db.session.scalars(select(Announced))}
    for condition in conditions():
        state = states.pop((condition.connector.id, condition.resource_type), None)
        for alert in _changes(state or _nothing_announced(condition), condition):
            for destination in destinations:
                if alert.event in events_heard(destination.events):
                    queue_delivery(destination, alert)
    for state_of_a_deleted_config in states.values():
        db.session.delete(state_of_a_deleted_config)


def _nothing_announced(condition: Condition) -> Announced:
    state = Announced(
        connector_id=condition.connector.id,
        resource_type=condition.resource_type,
        level=FRESH,
        holding=False,
        warnings=[],
    )
    db.session.add(state)
    return state


def _changes(state: Announced, condition: Condition) -> Iterator[Alert]:
    """Yields an alert for each change, and updates `state` to match."""
    if _has_recovered(state, condition):
        yield wording.recovered(condition)
    if condition.failure is not None and state.failed_at is None:
        state.failed_at = condition.failure.failed_at
        yield wording.failed(condition, condition.failure)
    # Only a success lowers the level: longer thresholds do not make the data any newer.
    if LEVELS.index(condition.level) > LEVELS.index(state.level):
        state.level = condition.level
        yield wording.overdue(condition)
    holds, warnings = condition.problems("held"), condition.problems("warning")
    if holds and not state.holding:
        yield wording.held(condition, holds[0])
    for warning in warnings:
        if warning.code not in state.warnings:
            yield wording.warned(condition, warning)
    state.holding = bool(holds)
    state.warnings = [warning.code for warning in warnings if warning.code]


def _has_recovered(state: Announced, condition: Condition) -> bool:
    success_at = condition.last_success_at
    if success_at is None or success_at == state.last_success_at:
        return False
    was_unwell = state.failed_at is not None or state.level != FRESH
    state.last_success_at, state.level = success_at, FRESH
    # A collection that has failed again since that success is still failing.
    if state.failed_at and success_at > state.failed_at and condition.failure is None:
        state.failed_at = None
    return was_unwell and state.failed_at is None
