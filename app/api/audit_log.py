from datetime import datetime
from uuid import UUID

from pydantic import Field

from app.accounts import audit
from app.accounts.permissions import ADMIN, READ
from app.api.withholding import Revealing
from app.core.paging import Paged
from app.runs.shared_audit import ANOTHER_WORKSPACE, ShownEntry, list_shown_entries
from app.web.inputs import PageQuery
from app.web.instants import Instant
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Audit log", __name__)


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
    initiator: str | None = Field(
        description=f"Null for the system. In a shared entry, `{ANOTHER_WORKSPACE}` stands for "
        "anyone whom the run does not name."
    )
    meta: Revealing = Field(
        description="An update has `changed`: the `field`, `old` and `new` of each field that "
        "differs. A secret has only `field`."
    )
    created_at: datetime
    shared_by: str | None = Field(
        description="The name of the workspace that shares the run. Null for your own entries."
    )


@blueprint.operation("GET /api/audit-log", READ, returns=PagedList[AuditEntryView])
def list_entries(query: AuditQuery) -> Paged[ShownEntry]:
    """List what was done, newest first

    Without the scope `admin`, only the entries about runs. Those about the runs of collections that
    are shared with this workspace come too.
    """
    return list_shown_entries(
        query.paging,
        connector_id=query.connector_id,
        event=query.event,
        initiator=query.initiator,
        since=query.since,
        until=query.until,
        about_runs=query.runs,
        about_the_rest=current_bearer().may(ADMIN),
    )
