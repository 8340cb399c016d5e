"""The append-only record of who did what."""

from collections.abc import Container, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, select

from app.accounts.models import AuditEntry
from app.core.database import current_scope, current_workspace_id, db
from app.core.paging import Paged, Paging, paginate

# Asks for the entries that have no initiator. No address or token is named like this.
SYSTEM = "system"
TOKEN_PREFIX = "token:"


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
    paging: Paging,
    connector_id: UUID | None = None,
    event: str | Sequence[str] | None = None,
    *,
    initiator: str | None = None,
    since: datetime | None = None,
    until: datetime | None = None,
    about_runs: bool = True,
    about_the_rest: bool = True,
    besides: ColumnElement[bool] | None = None,
) -> Paged[AuditEntry]:
    """Newest first. An entry made at `since` counts, and one made at `until` does not.

    `besides` admits entries of other workspaces. Every filter but `initiator` applies to those too.
    """
    own = AuditEntry.workspace_id == current_workspace_id()
    if initiator:
        own &= AuditEntry.initiator == as_stored(initiator)
    query = select(AuditEntry).where(own if besides is None else own | besides)
    if connector_id is not None:
        query = query.where(AuditEntry.connector_id == connector_id)
    if event:
        query = query.where(AuditEntry.event.in_([event] if isinstance(event, str) else event))
    if since:
        query = query.where(AuditEntry.created_at >= since)
    if until:
        query = query.where(AuditEntry.created_at < until)
    if not about_runs:
        query = query.where(AuditEntry.run_id.is_(None))
    if not about_the_rest:
        query = query.where(AuditEntry.run_id.is_not(None))
    return paginate(query.order_by(AuditEntry.created_at.desc(), AuditEntry.id), paging)


def initiators() -> list[str]:
    """Everyone who has an entry, former members and revoked tokens included."""
    query = select(AuditEntry.initiator).filter_by(workspace_id=current_workspace_id())
    named = query.where(AuditEntry.initiator.is_not(None)).distinct()
    return sorted(filter(None, db.session.scalars(named)), key=str.casefold)


def connector_deletions() -> Sequence[AuditEntry]:
    """Their `name` and `type` are all that is left of those connectors."""
    query = select(AuditEntry).filter_by(
        workspace_id=current_workspace_id(), event="connector_deleted", run_id=None
    )
    return db.session.scalars(query).all()


def as_stored(initiator: str) -> str | None:
    if initiator == SYSTEM:
        return None
    return initiator if initiator.startswith(TOKEN_PREFIX) else initiator.lower()
