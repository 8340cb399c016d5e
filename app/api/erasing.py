from datetime import datetime
from typing import Any
from uuid import UUID

from pydantic import Field, StrictBool, field_validator

from app.accounts.permissions import ADMIN
from app.api.connectors import CONNECTOR
from app.collections.models import Suppression
from app.collections.shaping import suppressions
from app.connectors.store import get_connector
from app.core.paging import Paged
from app.core.validation import Schema
from app.ops.reshaping import erasing
from app.records.record import clean_external_id
from app.web.inputs import ConnectorReference, PageQuery, ResourceType
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Erasing", __name__)


class Erasure(Schema):
    resource_type: ResourceType
    external_id: str = Field(min_length=1)
    suppress: StrictBool = Field(True, description="Keeps the id out of later syncs and lookups.")

    @field_validator("external_id", mode="before")
    @classmethod
    def _usable_id(cls, value: Any) -> str:
        return clean_external_id(value)


class ErasureView(View):
    found: bool = Field(description="Whether the mirror, or its history, had that record.")
    suppression_id: UUID | None = Field(description="Null if the id is not suppressed.")


class SuppressionView(View):
    id: UUID
    connector_id: UUID
    resource_type: str
    initiator: str | None = Field(description="Who erased the record.")
    created_at: datetime


@blueprint.operation(f"POST {CONNECTOR}/erase", ADMIN, returns={202: ErasureView}, strict=True)
def erase(connector_id: ConnectorReference, body: Erasure) -> ErasureView:
    """Erase a record from every copy

    Its resource and history go at once, and followers get a delete. The collection's status has
    `reshaping` until the other copies are gone too. This cannot be undone.
    """
    connector = get_connector(connector_id)
    found, suppression = erasing.erase(
        connector, body.resource_type, body.external_id, body.suppress
    )
    return ErasureView(found=found, suppression_id=suppression.id if suppression else None)


@blueprint.operation(
    "GET /api/suppressions", ADMIN, returns=PagedList[SuppressionView], strict=True
)
def list_suppressions(query: PageQuery) -> Paged[Suppression]:
    """List the suppressions, newest first

    None shows its external id, of which only a keyed hash is stored.
    """
    return suppressions.list_suppressions(query.paging)


@blueprint.operation("DELETE /api/suppressions/<suppression_id>", ADMIN, strict=True)
def lift_suppression(suppression_id: UUID) -> None:
    """Lift a suppression

    The collection's next run is a full one, which brings the record back if the upstream has it.
    """
    suppressions.lift_suppression(suppression_id)
