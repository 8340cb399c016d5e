"""The parameters by which the API and the dashboard choose resources, and what to show of them."""

from collections.abc import Callable
from datetime import timedelta
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from app.core.clock import parse_duration
from app.mirror.read.queries.filter_grammar import MAX_DEPTH, MAX_LENGTH, parse_filter
from app.mirror.read.queries.query import Query
from app.mirror.read.shown import Shown
from app.records.fields import Fields
from app.web.inputs import QueryString, ResourceType


def _checked_by(parse: Callable[[str], object]) -> AfterValidator:
    def check(text: str) -> str:
        if not text.strip():
            raise ValueError("must not be empty")
        parse(text)
        return text

    return AfterValidator(check)


def _one_message(value: Any, read: ValidatorFunctionWrapHandler) -> Any:
    try:
        return read(value)
    except ValidationError:
        raise ValueError("must be true, false or any") from None


Filled = Annotated[str, _checked_by(str)]
ActiveChoice = Annotated[
    bool | None,
    BeforeValidator(lambda value: None if value == "" else value),
    Field(description="`false`: the inactive. `true`: all the others."),
]


class FreshEnough(QueryString):
    taken_literally: ClassVar[tuple[str, ...]] = ("maxAge",)

    max_age: Annotated[str, _checked_by(parse_duration)] | None = Field(
        None,
        description="If a collection's last success is older, or there is none: 503 `too_old`.",
        examples=["1h"],
    )

    @property
    def oldest(self) -> timedelta | None:
        return parse_duration(self.max_age) if self.max_age else None


class Showing(QueryString):
    fields: Annotated[str, _checked_by(Fields.parse)] | None = Field(
        None,
        description="Only these come back, nested as usual, with `id`.",
        examples=["externalId,profile.department"],
    )
    expand: Literal["manager"] | None = Field(
        None, description="Adds the live manager, or null, under `manager`, with the same fields."
    )

    @cached_property
    def shown(self) -> Shown:
        return Shown(Fields.parse(self.fields) if self.fields else None, self.expand is not None)


class Selection(Showing, FreshEnough):
    taken_literally: ClassVar[tuple[str, ...]] = (
        "filter",
        "email",
        "active",
        "memberOf",
        "q",
        "maxAge",
    )
    # Whether stale resources are left out even of a list that has none of those.
    is_live_by_default: ClassVar[bool] = False

    type: ResourceType | None = None
    search: str = Field(
        "", description="A literal substring of name, email or external id, in any letter case."
    )
    stale: Annotated[bool | Literal["any"], WrapValidator(_one_message)] | None = Field(
        None,
        description="Without it: only live resources on `/api/resources`, and with `filter`, "
        "`email`, `active`, `memberOf` or `q`. Otherwise both, as with `any`.",
    )
    filter: Annotated[str, _checked_by(parse_filter)] | None = Field(
        None,
        description="A SCIM filter (RFC 7644 §3.4.2.2) over `externalId`, `displayName`, `email`, "
        f"`createdAt`, `updatedAt`, `staleSince`, `profile.*` and `attributes.*`, of up to "
        f"{MAX_LENGTH:,} characters and {MAX_DEPTH} brackets deep.",
        examples=['profile.department eq "Sales"'],
    )
    email: Filled | None = Field(None, description="Any one of its addresses, exactly.")
    active: ActiveChoice = None
    member_of: Filled | None = Field(
        None, description="A group's external id: its members, through nested groups too."
    )
    q: Annotated[str, Field(max_length=500)] | None = Field(
        None,
        description="Words of the name, user name, employee number or addresses, in any order and "
        "with or without accents. Exact matches come first, unless there is a `sort`.",
    )
    sort: (
        Literal[
            "displayName", "-displayName", "externalId", "-externalId", "updatedAt", "-updatedAt"
        ]
        | None
    ) = Field(None, description="By default `displayName`. A `-` in front reverses it.")

    @cached_property
    def query(self) -> Query:
        return Query(
            search=self.search,
            stale=self._stale,
            filter=parse_filter(self.filter) if self.filter else None,
            email=self.email,
            active=self.active,
            member_of=self.member_of,
            q=(self.q or "").strip(),
            sort=self.sort,
        )

    @property
    def _stale(self) -> bool | None:
        if self.stale is not None:
            return None if self.stale == "any" else self.stale
        asking: list[Any] = [self.filter, self.email, self.active, self.member_of, self.q]
        return False if self.is_live_by_default or asking.count(None) < len(asking) else None
