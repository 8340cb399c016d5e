from datetime import datetime
from typing import Any
from uuid import UUID

from pydantic import Field
from sqlalchemy import select

from app.accounts import audit
from app.accounts.models import AuditEntry
from app.accounts.permissions import ADMIN, READ
from app.core.database import current_workspace_id
from app.core.paging import Paged, paginate
from app.web.inputs import PageQuery
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint, current_bearer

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


@blueprint.operation("GET /api/audit-log", READ, returns=PagedList[AuditEntryView])
def list_entries(query: AuditQuery) -> Paged[AuditEntry]:
    """List what was done, newest first

    Without the scope `admin`, only the entries about runs.
    """
    if current_bearer().may(ADMIN):
        return audit.list_entries(query.paging, query.connector_id, query.event)
    wanted = query.model_dump(include={"connector_id", "event"}, exclude_none=True, by_alias=False)
    own = select(AuditEntry).filter_by(workspace_id=current_workspace_id(), **wanted)
    of_runs = own.where(AuditEntry.run_id.is_not(None))
    return paginate(of_runs.order_by(AuditEntry.created_at.desc(), AuditEntry.id), query.paging)
