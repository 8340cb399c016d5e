"""Letting another workspace read some of a connector's collections."""

from collections.abc import Sequence
from typing import Annotated, Any
from uuid import UUID

from pydantic import Field, StringConstraints
from sqlalchemy import select

from app.accounts import audit
from app.accounts.expiry import Expiry
from app.accounts.models import Workspace
from app.connectors.models import Connector, Share
from app.core.clock import iso, now
from app.core.database import action, db, lock_named, maintenance_scope
from app.core.errors import Invalid, NotFound
from app.core.paging import Paged, Paging, paginate
from app.core.validation import Schema
from app.records.record import RESOURCE_TYPE_PATTERN

ResourceType = Annotated[str, StringConstraints(pattern=f"^{RESOURCE_TYPE_PATTERN}$")]


class NewShare(Schema):
    workspace: str
    resource_types: list[ResourceType] = Field(min_length=1, max_length=100)
    expires_at: Expiry | None = None


@action()
def create_share(connector: Connector, new: NewShare) -> Share:
    with maintenance_scope():
        reader_id = db.session.scalar(select(Workspace.id).where(Workspace.slug == new.workspace))
    if reader_id is None:
        raise Invalid.field("workspace", "no workspace has this slug")
    if reader_id == connector.workspace_id:
        raise Invalid.field("workspace", "this workspace owns the connector already")
    share = Share(
        connector_id=connector.id,
        reader_workspace_id=reader_id,
        reader_workspace_slug=new.workspace,
        resource_types=sorted(set(new.resource_types)),
        expires_at=new.expires_at,
    )
    db.session.add(share)
    audit.record("share_created", connector.id, **new.model_dump(mode="json"))
    return share


@action()
def set_share(connector: Connector, wanted: NewShare) -> Share:
    """Makes this the workspace's one share of the connector, in place of any that it has."""
    lock_shares(connector)
    given = shares_with(connector, wanted.workspace)
    if not given:
        return create_share(connector, wanted)
    share, *others = given
    for other in others:
        revoke_share(connector, other.id)
    before = _as_audited(share)
    share.resource_types, share.expires_at = sorted(set(wanted.resource_types)), wanted.expires_at
    if changed := audit.changed(before, _as_audited(share)):
        audit.record("share_updated", connector.id, workspace=wanted.workspace, changed=changed)
    return share


def lock_shares(connector: Connector) -> None:
    lock_named(f"shares of {connector.id}")


def shares_with(connector: Connector, slug: str) -> Sequence[Share]:
    """Oldest first, expired ones included. The API lets a workspace have several."""
    query = select(Share).filter_by(connector_id=connector.id, reader_workspace_slug=slug)
    return db.session.scalars(query.order_by(Share.created_at, Share.id)).all()


def types_read(connector: Connector, slug: str, without: UUID | None = None) -> list[str]:
    """What the workspace may read by its unexpired shares, `without` one of them."""
    others = (share for share in shares_with(connector, slug) if share.id != without)
    valid = (share for share in others if share.expires_at is None or share.expires_at > now())
    return sorted({name for share in valid for name in share.resource_types})


def list_shares(connector: Connector, paging: Paging) -> Paged[Share]:
    query = select(Share).where(Share.connector_id == connector.id)
    return paginate(query.order_by(Share.created_at.desc()), paging)


@action()
def revoke_share(connector: Connector, share_id: UUID) -> str:
    """Returns the slug of its workspace."""
    share = db.session.get(Share, share_id)
    if share is None or share.connector_id != connector.id:
        raise NotFound("There is no such share.")
    audit.record("share_revoked", connector.id, workspace=share.reader_workspace_slug)
    db.session.delete(share)
    return share.reader_workspace_slug


def _as_audited(share: Share) -> dict[str, Any]:
    return {
        "resourceTypes": share.resource_types,
        "expiresAt": share.expires_at and iso(share.expires_at),
    }
