"""Letting another workspace read some of a connector's collections."""

from typing import Annotated
from uuid import UUID

from pydantic import Field, StringConstraints
from sqlalchemy import select

from app.accounts import audit
from app.accounts.expiry import Expiry
from app.accounts.models import Workspace
from app.connectors.models import Connector, Share
from app.core.database import action, db, maintenance_scope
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


def list_shares(connector: Connector, paging: Paging) -> Paged[Share]:
    query = select(Share).where(Share.connector_id == connector.id)
    return paginate(query.order_by(Share.created_at.desc()), paging)


@action()
def revoke_share(connector: Connector, share_id: UUID) -> None:
    share = db.session.get(Share, share_id)
    if share is None or share.connector_id != connector.id:
        raise NotFound("There is no such share.")
    audit.record("share_revoked", connector.id, workspace=share.reader_workspace_slug)
    db.session.delete(share)
