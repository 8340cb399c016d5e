"""The append-only record of who did what."""

from collections.abc import Container, Iterator, Mapping
from typing import Any
from uuid import UUID

from sqlalchemy import select

from app.accounts.models import AuditEntry
from app.core.database import current_scope, current_workspace_id, db
from app.core.paging import Paged, Paging, paginate


def record(
    event: str, connector_id: UUID | None = None, run_id: UUID | None = None, **meta: Any
) -> None:
    """Joins the caller's transaction, in the scope's workspace and its initiator's name."""
    db.session.add(
        AuditEntry(
            workspace_id=current_workspace_id(),
            event=event,
            connector_id=connector_id,
            run_id=run_id,
            initiator=current_scope().initiator,
            meta=meta,
        )
    )


def changed(
    before: Mapping[str, Any], after: Mapping[str, Any], secrets: Container[str] = ()
) -> list[dict[str, Any]]:
    """For an update's `meta.changed`. Nested fields are named by their path, as `secrets` are."""
    return [
        {"field": field} if field in secrets else {"field": field, "old": old, "new": new}
        for field, old, new in _differences(before, after, "")
    ]


def _differences(
    before: Mapping[str, Any], after: Mapping[str, Any], within: str
) -> Iterator[tuple[str, Any, Any]]:
    for name in dict.fromkeys([*before, *after]):
        old, new = before.get(name), after.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new, f"{within}{name}.")
        elif old != new:
            yield within + name, old, new


def list_entries(
    paging: Paging, connector_id: UUID | None = None, event: str | None = None
) -> Paged[AuditEntry]:
    query = select(AuditEntry).where(AuditEntry.workspace_id == current_workspace_id())
    if connector_id is not None:
        query = query.where(AuditEntry.connector_id == connector_id)
    if event:
        query = query.where(AuditEntry.event == event)
    return paginate(query.order_by(AuditEntry.created_at.desc(), AuditEntry.id), paging)
