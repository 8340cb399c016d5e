"""The audit log as a workspace reads it: its own entries, and those of the runs shared with it.

An entry can say more than its run does: who cancelled or joined it, or an error's words from before
an erasure. A share's reader is told only what the run tells them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Select, case, select
from sqlalchemy.orm import load_only

from app.accounts import audit
from app.accounts.models import AuditEntry
from app.collections.models import Run
from app.core.database import current_workspace_id, db
from app.core.paging import Paged, Paging
from app.mirror.models import Collection, CollectionAccess
from app.runs.lifecycle import without_paths

# Stands for an initiator whom the run does not name. No address or token is named like this.
ANOTHER_WORKSPACE = "another workspace"
_ERROR_IS_GONE = "The message is no longer shared, because the run is past its retention."

# The events that are shared, and what of their meta. Whatever is added later stays the owner's.
_SHARED_META = {
    "sync_triggered": ("resourceType", "full"),
    "sync_started": ("resourceType", "strategy", "trigger"),
    "sync_completed": ("resourceType", "stats"),
    "sync_failed": ("resourceType", "attempt", "final"),
    "sync_cancelled": ("resourceType",),
    "cursor_updated": ("resourceType", "cursor"),
}


@dataclass(frozen=True)
class ShownEntry:
    id: UUID
    event: str
    connector_id: UUID | None
    run_id: UUID | None
    initiator: str | None
    meta: dict[str, Any]
    created_at: datetime
    # The name of the workspace that it is of. None for the reader's own.
    shared_by: str | None = None


def list_shown_entries(
    paging: Paging, *, initiator: str | None = None, **filters: Any
) -> Paged[ShownEntry]:
    """Takes the filters of `audit.list_entries`."""
    columns = Collection.connector_id, Collection.workspace_id, CollectionAccess.owner_name
    shares = db.session.execute(_shared_collections().add_columns(*columns).distinct()).all()
    owners = {share.workspace_id: share.owner_name for share in shares}
    shared = _of_shared_runs([one.connector_id for one in shares], initiator) if shares else None
    found = audit.list_entries(paging, initiator=initiator, besides=shared, **filters)
    return Paged(_as_shown(found.items, owners), found.total, paging)


def shared_initiators() -> list[str]:
    """Everyone whom the shared entries may name."""
    ids = db.session.scalars(_shared_collections().add_columns(Collection.id)).all()
    if not ids:
        return []
    named = select(Run.initiator).where(Run.collection_id.in_(ids), ~Run.preview).distinct()
    return [*sorted(filter(None, db.session.scalars(named)), key=str.casefold), ANOTHER_WORKSPACE]


def _shared_collections() -> Select[Any]:
    own = current_workspace_id()
    joined = select().join_from(Collection, CollectionAccess)
    return joined.where(CollectionAccess.workspace_id == own, Collection.workspace_id != own)


def _of_shared_runs(connector_ids: list[UUID], initiator: str | None) -> ColumnElement[bool]:
    """Row-level security leaves only those of the collections that are shared."""
    shared = AuditEntry.connector_id.in_(connector_ids) & AuditEntry.event.in_(_SHARED_META)
    if not initiator:
        return shared
    # By the name that is shown, or the filter would let a reader test guesses of a hidden one.
    of_the_run = select(Run.initiator).where(Run.id == AuditEntry.run_id).scalar_subquery()
    is_told = AuditEntry.initiator.is_(None) | (AuditEntry.initiator == of_the_run)
    shown = case((is_told, AuditEntry.initiator), else_=ANOTHER_WORKSPACE)
    return shared & (shown == audit.as_stored(initiator))


def _as_shown(entries: Sequence[AuditEntry], owners: dict[UUID, str]) -> list[ShownEntry]:
    own = current_workspace_id()
    run_ids = {entry.run_id for entry in entries if entry.workspace_id != own}
    told = select(Run).where(Run.id.in_(run_ids)).options(load_only(Run.initiator, Run.error))
    runs: dict[UUID | None, Run] = {run.id: run for run in db.session.scalars(told)}
    return [
        _whole(entry)
        if entry.workspace_id == own
        else _as_shared(entry, runs.get(entry.run_id), owners[entry.workspace_id])
        for entry in entries
    ]


def _whole(entry: AuditEntry) -> ShownEntry:
    about = entry.event, entry.connector_id, entry.run_id
    return ShownEntry(entry.id, *about, entry.initiator, entry.meta, entry.created_at)


def _as_shared(entry: AuditEntry, run: Run | None, owner_name: str) -> ShownEntry:
    meta = {name: entry.meta[name] for name in _SHARED_META[entry.event] if name in entry.meta}
    if "error" in entry.meta:
        meta["error"] = without_paths(run.error) if run and run.error else _ERROR_IS_GONE
    is_told = entry.initiator in (None, run and run.initiator)
    initiator = entry.initiator if is_told else ANOTHER_WORKSPACE
    return replace(_whole(entry), initiator=initiator, meta=meta, shared_by=owner_name)
