from datetime import datetime
from typing import Any, ClassVar, Literal
from uuid import UUID

from flask import Response
from pydantic import Field

from app.accounts.permissions import READ
from app.api.resources import FreshnessView
from app.collections.questions import export_periods, memberships_of
from app.core.clock import iso
from app.mirror.read.exports.export import MEDIA_TYPES
from app.mirror.read.past.past_reader import PastOf
from app.mirror.read.past.periods import Span
from app.web.inputs import PageQuery
from app.web.instants import Instant, LastInstant
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Resources", __name__)


class PeriodQuery(PageQuery):
    taken_literally: ClassVar = ("from", "to")

    start: Instant | None = Field(
        None, alias="from", description="By default, as far back as the past is known."
    )
    end: LastInstant | None = Field(
        None, alias="to", description="By default, now. A date includes that whole day, in UTC."
    )
    transitive: bool = Field(False, description="The users of nested groups, in place of those.")
    format: Literal["json", "csv"] = Field("json", description="`csv` has every period at once.")


class PeriodView(View):
    id: UUID
    resource_type: str
    external_id: str = Field(description="Empty for an erased record.")
    display_name: str | None = Field(None, description="As it was at the period's end, or at `to`.")
    email: str | None = None
    inactive: bool | None = Field(None, description="At that same time.")
    since: datetime = Field(description="It may be before `from`, but not before `knownSince`.")
    until: datetime | None = Field(description="Null while it lasts.")


class PeriodList(PagedList[PeriodView]):
    known_since: datetime = Field(description="Nothing is known of earlier times.")
    freshness: FreshnessView


@blueprint.operation(
    "GET /api/resources/<resource_id>/members/periods", READ, returns=PeriodList, strict=True
)
def list_periods(resource_id: UUID, query: PeriodQuery) -> dict[str, Any] | Response:
    """List everyone who was a member of a group at any time between two instants

    Someone who left and came back has a period for each stay. The audit log records a CSV file.
    """
    past, span = PastOf(resource_id), Span(query.start, query.end)
    if query.format == "csv":
        file_name, content = export_periods(past, span, query.transitive)
        headers = {"Content-Disposition": f'attachment; filename="{file_name}"'}
        return Response(content, content_type=MEDIA_TYPES["csv"], headers=headers)
    found = past.periods(span, query.transitive, query.paging)
    return {
        "data": list(past.present(found.items)),
        "page": query.page,
        "pageSize": query.page_size,
        "total": found.total,
        "knownSince": iso(found.known_since),
        "freshness": memberships_of(past.collection.connector_id).freshness().as_json(),
    }
