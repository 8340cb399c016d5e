"""Work on the short queue goes in slices of a second, so that no connector starves another."""

import time
from collections.abc import Callable
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Select, select

from app.accounts.models import Workspace
from app.connectors.models import Connector
from app.core.database import db, maintenance_scope, release_connection, workspace_scope
from app.core.jobs import SHORT, shutting_down, wake
from app.core.logs import logging_with
from app.core.redis_store import prefixed, redis_client, tolerating_redis_outage
from app.core.settings import current_settings

SLICE_SECONDS = 1.0


class Slice:
    def __init__(self, seconds: float) -> None:
        self._ends_at = time.monotonic() + seconds

    def is_over(self) -> bool:
        return shutting_down.is_set() or time.monotonic() >= self._ends_at


def wake_once(function_path: str, connector_id: UUID) -> None:
    """Queues the job unless it is queued already: each copy would delay the other connectors."""
    lifetime = round(current_settings().heartbeat_seconds * 2000)
    with tolerating_redis_outage("wake a worker"):
        if redis_client().set(_marker(function_path, connector_id), 1, nx=True, px=lifetime):
            wake(SHORT, function_path, str(connector_id))


def take_wake(function_path: str, connector_id: UUID) -> None:
    """The job's first act, after which `wake_once` queues it again."""
    with tolerating_redis_outage("take a wake"):
        redis_client().delete(_marker(function_path, connector_id))


def wake_connectors(function_path: str, model: Any, *is_pending: ColumnElement[bool]) -> None:
    """Queues the job for each connector that has a pending row of the model."""
    query = select(model.connector_id).where(
        *is_pending, model.workspace_id.not_in(_suspended_workspaces())
    )
    with maintenance_scope():
        connector_ids = db.session.scalars(query.distinct()).all()
        release_connection()
    for connector_id in connector_ids:
        wake_once(function_path, connector_id)


def work_one_slice(
    function_path: str, connector_id: UUID, work: Callable[[UUID, Slice], bool], seconds: float
) -> None:
    """Runs `work` in the connector's workspace. `work` returns whether more may be left."""
    take_wake(function_path, connector_id)
    with maintenance_scope():
        workspace_id = db.session.scalar(
            select(Connector.workspace_id).where(
                Connector.id == connector_id, Connector.workspace_id.not_in(_suspended_workspaces())
            )
        )
        release_connection()
    if workspace_id is None:
        return
    with logging_with(connector_id=str(connector_id)), workspace_scope(workspace_id):
        more = shutting_down.is_set() or work(connector_id, Slice(seconds))
        release_connection()
    if more:
        wake_once(function_path, connector_id)


def _suspended_workspaces() -> Select[UUID]:
    return select(Workspace.id).where(Workspace.suspended_at.is_not(None))


def _marker(function_path: str, connector_id: UUID) -> str:
    return prefixed(f"woken:{function_path}:{connector_id}")
