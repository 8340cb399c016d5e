"""Making, finding and suspending workspaces. These functions work in any scope."""

import re
from uuid import UUID, uuid4

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from app.accounts import audit
from app.accounts.models import Workspace
from app.core.clock import now
from app.core.database import (
    action,
    current_scope,
    current_workspace_id,
    db,
    maintenance_scope,
    workspace_scope,
)
from app.core.errors import Conflict, Invalid, NotFound
from app.core.text import storable

DEFAULT_SLUG = "default"
_SLUG = re.compile(r"[a-z0-9][a-z0-9_-]{0,62}")


@action()
def create_workspace(slug: str, name: str | None = None) -> UUID:
    if not _SLUG.fullmatch(slug):
        raise Invalid.field(
            "slug", "must be up to 63 lower-case letters, digits, hyphens and underscores"
        )
    workspace_id = uuid4()
    with workspace_scope(workspace_id, initiator=current_scope().initiator):
        added = db.session.scalar(
            insert(Workspace)
            .values(id=workspace_id, slug=slug, name=storable(name or slug.capitalize()))
            .on_conflict_do_nothing()
            .returning(Workspace.id)
        )
        if added is None:
            raise Conflict(f"The workspace {slug} exists already.")
        audit.record("workspace_created", slug=slug)
    return workspace_id


@action()
def ensure_default_workspace() -> UUID:
    try:
        return create_workspace(DEFAULT_SLUG)
    except Conflict:
        return workspace_id_of(DEFAULT_SLUG)


def workspace_id_of(slug: str) -> UUID:
    with maintenance_scope():
        found = db.session.scalar(select(Workspace.id).where(Workspace.slug == storable(slug)))
    if found is None:
        raise NotFound(f"There is no workspace {storable(slug)}.")
    return found


def current_workspace() -> Workspace:
    return db.session.get_one(Workspace, current_workspace_id())


@action()
def set_suspended(slug: str, suspended: bool) -> None:
    with workspace_scope(workspace_id_of(slug), initiator=current_scope().initiator):
        workspace = current_workspace()
        if suspended != (workspace.suspended_at is not None):
            workspace.suspended_at = now() if suspended else None
            audit.record("workspace_suspended" if suspended else "workspace_resumed")
