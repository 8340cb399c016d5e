from datetime import datetime
from typing import Any
from uuid import UUID

from pydantic import Field

from app.accounts import audit
from app.accounts.models import AuditEntry
from app.accounts.permissions import ADMIN
from app.api.inputs import PageQuery
from app.api.outputs import Listing, View
from app.api.routing import ApiBlueprint
from app.core.paging import Paged

blueprint = ApiBlueprint("Audit log", __name__)


class AuditQuery(PageQuery):
    connector_id: UUID | None = None
    event: str | None = Field(None, examples=["sync_failed"])


class AuditEntryView(View):
    id: UUID
    event: str
    connector_id: UUID | None
    run_id: UUID | None
    initiator: str | None = Field(description="Null for the system.")
    meta: dict[str, Any]
    created_at: datetime


@blueprint.operation("GET /api/audit-log", ADMIN, returns=Listing[AuditEntryView])
def list_entries(query: AuditQuery) -> Paged[AuditEntry]:
    """List what was done, newest first"""
    return audit.list_entries(query.paging, query.connector_id, query.event)
