from datetime import datetime
from uuid import UUID

from pydantic import Field

from app.accounts.permissions import ADMIN, READ
from app.api.connectors import CONNECTOR
from app.collections.status import statuses
from app.connectors import shares
from app.connectors.models import Share
from app.connectors.shares import NewShare
from app.connectors.store import get_connector
from app.core.paging import Paged
from app.web.inputs import ConnectorReference, PageQuery
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Sharing", __name__)

_SHARES = f"{CONNECTOR}/shares"


class ShareView(View):
    id: UUID
    connector_id: UUID
    reader_workspace_slug: str = Field(serialization_alias="workspace")
    resource_types: list[str]
    expires_at: datetime | None
    created_at: datetime


class SharedCollection(View):
    connector_id: UUID
    connector_name: str
    resource_type: str
    owner: str = Field(description="The name of the workspace that shares it.")
    expires_at: datetime | None


@blueprint.operation(f"GET {_SHARES}", ADMIN, returns=PagedList[ShareView])
def list_shares(connector_id: ConnectorReference, query: PageQuery) -> Paged[Share]:
    """List a connector's shares"""
    return shares.list_shares(get_connector(connector_id), query.paging)


@blueprint.operation(f"POST {_SHARES}", ADMIN, returns={201: ShareView})
def create_share(connector_id: ConnectorReference, body: NewShare) -> Share:
    """Share collections with another workspace

    It may then read their mirrored resources, status and runs by the connector's UUID.
    Shares with one workspace add up.
    """
    return shares.create_share(get_connector(connector_id), body)


@blueprint.operation(f"PUT {_SHARES}", ADMIN, returns=ShareView, strict=True)
def set_share(connector_id: ConnectorReference, body: NewShare) -> Share:
    """Set all that a workspace may read of a connector

    It edits the workspace's share, or makes one, and revokes any further ones that it has.
    """
    return shares.set_share(get_connector(connector_id), body)


@blueprint.operation(f"DELETE {_SHARES}/<share_id>", ADMIN)
def revoke_share(connector_id: ConnectorReference, share_id: UUID) -> None:
    """Revoke a share at once"""
    shares.revoke_share(get_connector(connector_id), share_id)


@blueprint.operation("GET /api/shared-collections", READ, returns=PagedList[SharedCollection])
def list_shared_collections(query: PageQuery) -> Paged[SharedCollection]:
    """List what other workspaces share with this one"""
    shared = [
        SharedCollection(
            connector_id=status.collection.connector_id,
            connector_name=status.access.connector_name,
            resource_type=status.collection.resource_type,
            owner=status.access.owner_name,
            expires_at=status.access.expires_at,
        )
        for status in statuses()
        if status.connector is None
    ]
    return query.page_of(shared)
