"""Questions about people whom the caller can name: many of them at once, or one membership."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from app.accounts.permissions import READ
from app.api.connectors import CONNECTOR
from app.api.resources import FreshnessView, ListedView, PartialView
from app.collections.questions import collections_for, memberships_of
from app.core.errors import NotFound
from app.core.validation import Schema
from app.mirror.read.groups.belonging import Check
from app.mirror.read.queries.filter_grammar import ACTIVE
from app.mirror.read.reader import Reader
from app.web.inputs import MAX_PAGE_SIZE, ConnectorReference, ResourceType
from app.web.outputs import View
from app.web.routing import ApiBlueprint
from app.web.selection import Filled, FreshEnough, Showing

blueprint = ApiBlueprint("Resources", __name__)

_Many = Annotated[list[str], Field(max_length=MAX_PAGE_SIZE)]


class ManyRequest(Schema):
    resource_type: ResourceType
    external_ids: _Many | None = None
    emails: _Many | None = Field(None, description="Instead of `externalIds`.")

    @model_validator(mode="after")
    def _has_one_list(self) -> Self:
        if (self.external_ids is None) == (self.emails is None):
            raise ValueError("must have either externalIds or emails")
        return self


class ManyQuery(Showing, FreshEnough):
    pass


class Found(View):
    data: list[ListedView | PartialView] = Field(
        description="Live resources, each once, in the order asked."
    )
    missing: list[str] = Field(description="What found none, as it was given.")
    freshness: FreshnessView


class CheckQuery(FreshEnough):
    taken_literally: ClassVar = ("member", "group", "transitive", "includeInactive", "maxAge")

    member: Filled = Field(description="An external id, else an address.")
    group: Filled = Field(description="An external id, else an exact name.")
    transitive: bool = Field(True, description="With `false`, nested groups do not count.")
    include_inactive: bool = Field(False, description="Whether an inactive user can be a member.")


class MembershipView(View):
    is_member: bool
    path: list[str] = Field(
        description="The groups' external ids, from the member's own up to `group`. The shortest."
    )
    active: bool | None = Field(
        None,
        description="The member's `profile.active`; null for one who is unknown or stale. Absent "
        "if the token may not read it.",
    )
    freshness: FreshnessView = Field(description="The worse of the users' and the groups'.")


@blueprint.operation(f"POST {CONNECTOR}/lookup", READ, returns=Found, strict=True)
def look_up_many(
    connector_id: ConnectorReference, query: ManyQuery, body: ManyRequest
) -> dict[str, Any]:
    """Find up to 1,000 resources by external id or by address, in the mirror alone"""
    asked, reader = collections_for(connector_id, body.resource_type), Reader()
    if not asked.collections:
        raise NotFound(f"This connector has no collection of the type {body.resource_type}.")
    freshness = asked.freshness(max_age=query.oldest)
    wanted = list(dict.fromkeys(body.external_ids or body.emails or ()))
    find = reader.with_external_ids if body.emails is None else reader.with_addresses
    found = find(asked.collections[0], wanted) if wanted else []
    rows, known = {row.id: row for _, row in found}, {given for given, _ in found}
    return {
        "data": reader.present_all(list(rows.values()), query.shown),
        "missing": [given for given in wanted if given not in known],
        "freshness": freshness.as_json(),
    }


@blueprint.operation(
    f"GET {CONNECTOR}/membership", READ, returns=MembershipView, errors=[409], strict=True
)
def check_membership(connector_id: ConnectorReference, query: CheckQuery) -> dict[str, Any]:
    """Ask whether someone is a member of a group, and how

    An unknown, stale or inactive member is not a member. An unknown group is a 404, and an address
    or a name that two share a 409.
    """
    asked, reader = memberships_of(connector_id), Reader()
    freshness = asked.freshness(max_age=query.oldest)
    check = Check(query.member, query.group, query.transitive, query.include_inactive)
    verdict = reader.check(asked.collections, check)
    return {
        "isMember": bool(verdict.path),
        "path": [group.external_id for group in verdict.path],
        **({"active": verdict.active} if reader.narrowing.allows(ACTIVE) else {}),
        "freshness": freshness.as_json(),
    }
