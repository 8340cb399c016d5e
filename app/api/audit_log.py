from datetime import UTC, datetime
from typing import Annotated
from uuid import UUID

from pydantic import AfterValidator, Field

from app.accounts import audit
from app.accounts.models import AuditEntry
from app.accounts.permissions import ADMIN, READ
from app.api.withholding import Revealing
from app.core.paging import Paged
from app.web.inputs import PageQuery
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Audit log", __name__)


def _in_utc(instant: datetime) -> datetime:
    try:
        return instant.astimezone(UTC) if instant.tzinfo else instant.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError("must be in the years 1 to 9999") from None


Instant = Annotated[datetime, AfterValidator(_in_utc)]


class AuditQuery(PageQuery):
    connector_id: UUID | None = None
    event: str | None = Field(None, examples=["sync_failed"])
    initiator: str | None = Field(
        None,
        description="A member's address, `token:` and a token's name, `command line`, or "
        f"`{audit.SYSTEM}` for the entries that have none.",
        examples=["ada@example.com"],
    )
    since: Instant | None = Field(
        None, description="Entries from this time on. Without an offset, it is in UTC."
    )
    until: Instant | None = Field(
        None, description="Entries before this time. Without an offset, it is in UTC."
    )
    runs: bool = Field(True, description="`false` leaves out the entries that have a `runId`.")


class AuditEntryView(View):
    id: UUID
    event: str
    connector_id: UUID | None
    run_id: UUID | None
    initiator: str | None = Field(description="Null for the system.")
    meta: Revealing = Field(
        description="An update has `changed`: the `field`, `old` and `new` of each field that "
        "differs. A secret has only `field`."
    )
    created_at: datetime


@blueprint.operation("GET /api/audit-log", READ, returns=PagedList[AuditEntryView])
def list_entries(query: AuditQuery) -> Paged[AuditEntry]:
    """List what was done, newest first

    Without the scope `admin`, only the entries about runs.
    """
    return audit.list_entries(
        query.paging,
        query.connector_id,
        query.event,
        initiator=query.initiator,
        since=query.since,
        until=query.until,
        about_runs=query.runs,
        about_the_rest=current_bearer().may(ADMIN),
    )
