"""Filter rules: which of an upstream's records are mirrored."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Protocol, TypeVar
from uuid import UUID

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StringConstraints

from app.collections.previewed_groups import PreviewedGroups
from app.core.errors import FieldProblem, Invalid
from app.core.validation import Schema
from app.mirror.models import Collection
from app.mirror.read.groups.memberships import users_in_live_groups
from app.mirror.read.reader import Reader
from app.records.record import GROUP, USER, Record, listed_ids
from app.records.shaper import Shaper
from app.upstreams.base import RawRecord

_ONLY_FOR = {
    "groupNamePattern": GROUP,
    "groupIds": GROUP,
    "emailDomains": USER,
    "memberOfSyncedGroups": USER,
}
_SAMPLES = 8


def _domain(text: str) -> str:
    domain = text.strip().removeprefix("@")
    if not domain or re.search(r"[@\s*,/]", domain):
        raise ValueError("must be an exact domain, such as example.com")
    return domain


def _number_as_digits(value: Any) -> Any:
    return str(value) if type(value) is int else value


ExternalId = Annotated[str, StringConstraints(min_length=1), BeforeValidator(_number_as_digits)]


class FilterRules(Schema):
    group_name_pattern: str | None = Field(None, max_length=500)
    group_ids: list[ExternalId] | None = None
    email_domains: list[Annotated[str, AfterValidator(_domain)]] | None = None
    member_of_synced_groups: StrictBool | None = None
    max_records: int | None = Field(None, ge=1, le=2**31 - 1, strict=True)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def in_effect(self) -> dict[str, Any]:
        """The rules that are set. An empty list, an empty pattern and false count as unset."""
        return {name: value for name, value in self.as_json().items() if value}

    def require_fit_for(self, resource_type: str) -> None:
        problems = [
            FieldProblem(f"filterRules.{name}", f"applies only to the type {_ONLY_FOR[name]}")
            for name in self.in_effect()
            if _ONLY_FOR.get(name, resource_type) != resource_type
        ]
        if problems:
            raise Invalid("; ".join(f"{p.field} {p.message}" for p in problems), problems)


class Filterable(Protocol):
    @property
    def external_id(self) -> str: ...
    @property
    def display_name(self) -> str: ...
    @property
    def email(self) -> str | None: ...


FilterableT = TypeVar("FilterableT", bound=Filterable)


class RecordFilter:
    """Applies every rule except `maxRecords`, which the writers enforce."""

    def __init__(
        self, rules: FilterRules, connector_id: UUID, groups: PreviewedGroups | None = None
    ) -> None:
        """With `groups`, users are judged by those instead of by the mirror's."""
        self._connector_id, self._groups = connector_id, groups
        self._group_ids = set(rules.group_ids or ())
        self._domains = {domain.casefold() for domain in rules.email_domains or ()}
        self._members_only = rules.member_of_synced_groups
        self._name = _glob(rules.group_name_pattern) if rules.group_name_pattern else None

    def split(self, records: Sequence[Record]) -> tuple[list[Record], list[str]]:
        """Returns the records that pass, and the ids of those that do not."""
        kept = self._passing_alone(records)
        if self._members_only:
            claims = {r.external_id: listed_ids(r.membership_attributes, "groups") for r in kept}
            kept = self._in_live_groups(kept, claims)
        if len(kept) == len(records):
            return kept, []
        kept_ids = {record.external_id for record in kept}
        return kept, [r.external_id for r in records if r.external_id not in kept_ids]

    def passing_mirrored(self, resources: Sequence[FilterableT]) -> list[FilterableT]:
        kept = self._passing_alone(resources)
        return self._in_live_groups(kept, None) if self._members_only else kept

    def drops_group(self, group: RawRecord) -> bool:
        """For `UpstreamContext`. It uses no database, since an upstream's thread calls it."""
        if not (self._group_ids or self._name):
            return False
        shaped = Shaper(GROUP).shape([group]).records
        return bool(shaped) and not self._passing_alone(shaped)

    def _passing_alone(self, items: Sequence[FilterableT]) -> list[FilterableT]:
        if self._group_ids:
            items = [item for item in items if item.external_id in self._group_ids]
        if self._name:
            items = [item for item in items if self._name.match(item.display_name)]
        if self._domains:
            items = [item for item in items if _domain_of(item.email) in self._domains]
        return list(items)

    def _in_live_groups(
        self, users: list[FilterableT], claims: dict[str, set[str]] | None
    ) -> list[FilterableT]:
        ids, groups = [user.external_id for user in users], self._groups
        members = groups.members_among(ids, claims or {}) if groups else set()
        if groups is None or groups.is_cut_short:
            members |= users_in_live_groups(self._connector_id, ids, claims)
        return [user for user in users if user.external_id in members]


def _glob(pattern: str) -> re.Pattern[str]:
    # fnmatch's translation never backtracks badly. Only * and ? are wildcards, so [ is escaped.
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]")), re.IGNORECASE)


def _domain_of(email: str | None) -> str | None:
    return email.rpartition("@")[2].strip().casefold() if email and "@" in email else None


@dataclass
class FilterTrial:
    kept: int = 0
    dropped: int = 0
    kept_samples: list[Filterable] = field(default_factory=list)
    dropped_samples: list[Filterable] = field(default_factory=list)
    # Only for groups.
    dropped_ids: list[str] = field(default_factory=list)


def try_on_mirror(collection: Collection, rules: FilterRules) -> FilterTrial:
    """Counts the live resources that the rules would keep and drop. `maxRecords` drops none."""
    rules.require_fit_for(collection.resource_type)
    record_filter = RecordFilter(rules, collection.connector_id)
    trial = FilterTrial()
    for rows in Reader().live_names(collection):
        kept = record_filter.passing_mirrored(rows)
        trial.kept += len(kept)
        trial.dropped += len(rows) - len(kept)
        trial.kept_samples += kept[: _SAMPLES - len(trial.kept_samples)]
        if len(kept) == len(rows):
            continue
        kept_ids = {row.external_id for row in kept}
        dropped = [row for row in rows if row.external_id not in kept_ids]
        trial.dropped_samples += dropped[: _SAMPLES - len(trial.dropped_samples)]
        if collection.resource_type == GROUP:
            trial.dropped_ids += [row.external_id for row in dropped]
    return trial


def count_only_in(users: Collection, group_ids: Sequence[str]) -> int:
    """How many live users are in some of these groups, and in no other that is live."""
    count = 0
    for rows in Reader().live_names(users):
        members = users_in_live_groups(users.connector_id, [row.external_id for row in rows], None)
        staying = users_in_live_groups(users.connector_id, list(members), None, group_ids)
        count += len(members) - len(staying)
    return count
