"""Checks worth trying, drawn from roles' permissions. They are guesses: only a check decides."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from app.connectors.models import Connector
from app.core.paging import Paging
from app.dashboard.device_trial.subjects import Membership
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from syncstead_client.access import ORG_UNITS, ROLE
from syncstead_client.entities import list_in

_MOST_OWN, _MOST_OTHERS = 6, 3
_SAMPLE = Paging(page_size=25)
_MATCHING_OPERATORS = ("==", "===", "in", "under")
_ATTRIBUTE_PREFIX = "resource."


@dataclass(frozen=True)
class Example:
    resource: str
    action: str
    attributes: dict[str, Any]


class Examples(NamedTuple):
    of_own_roles: list[Example]
    of_other_roles: list[Example]


class _Values(NamedTuple):
    """For an attribute that a condition compares with something about the subject."""

    theirs: str
    not_theirs: str


def examples_for(connector: Connector, membership: Membership) -> Examples:
    own_roles, other_roles = _own_and_others(connector, ROLE, membership.role_ids)
    values = _values_by_variable(connector, membership)
    own: list[Example] = []
    for resource, action, condition in _permissions(own_roles):
        compared = dict(_comparisons(condition, values))
        own.append(Example(resource, action, {n: v.theirs for n, v in compared.items()}))
        own.append(Example(resource, action, {n: v.not_theirs for n, v in compared.items()}))
    granted = {(example.resource, example.action) for example in own}
    others = [
        Example(resource, action, {})
        for resource, action, _ in _permissions(other_roles)
        if (resource, action) not in granted
    ]
    return Examples(_first_distinct(own, _MOST_OWN), _first_distinct(others, _MOST_OTHERS))


def _own_and_others(
    connector: Connector, resource_type: str, own_ids: Sequence[str]
) -> tuple[list[ResourceRow], list[ResourceRow]]:
    reader = Reader()
    collections = reader.connector(connector.id).of_type(resource_type)
    if not collections:
        return [], []
    own = reader.with_external_ids(collections[0], own_ids) if own_ids else []
    sample = reader.matching(collections, Query(stale=False), _SAMPLE).items
    return [row for _, row in own], [row for row in sample if row.external_id not in own_ids]


def _values_by_variable(connector: Connector, membership: Membership) -> dict[str, _Values]:
    values = {"ctx.user.id": _Values(membership.subject, "someone-else")}
    own_units, other_units = _own_and_others(connector, ORG_UNITS, membership.org_unit_ids)
    if membership.org_unit_ids:
        values["ctx.user.org_unit_ids"] = _Values(membership.org_unit_ids[0], "elsewhere")
    if own_paths := _paths(own_units):
        within = tuple(f"{path}." for path in own_paths)
        outside = [path for path in _paths(other_units) if not f"{path}.".startswith(within)]
        # The deepest is a sibling such as another ward, which says more than the tree's root.
        elsewhere = max(outside, key=lambda path: (path.count("."), path), default="elsewhere")
        values["ctx.user.org_unit_paths"] = _Values(own_paths[0], elsewhere)
    return values


def _paths(units: list[ResourceRow]) -> list[str]:
    paths = (unit.attributes.get("ltreePath") for unit in units)
    return [path for path in paths if isinstance(path, str)]


def _permissions(roles: list[ResourceRow]) -> Iterator[tuple[str, str, Any]]:
    for role in roles:
        for permission in list_in({"attributes": role.attributes}, "permissions"):
            match permission:
                case {"resource": str(resource), "action": str(action)}:
                    yield resource, action, permission.get("condition")


def _comparisons(condition: Any, values: dict[str, _Values]) -> Iterator[tuple[str, _Values]]:
    """Each top-level attribute that the condition compares with one of these variables."""
    for operator, arguments in condition.items() if isinstance(condition, dict) else ():
        match arguments:
            case [{"var": str(one)}, {"var": str(other)}] if operator in _MATCHING_OPERATORS:
                variable, attribute = sorted((one, other))
                name = attribute.removeprefix(_ATTRIBUTE_PREFIX)
                if variable in values and name != attribute and "." not in name:
                    yield name, values[variable]
            case list() if operator in ("and", "or"):
                for part in arguments:
                    yield from _comparisons(part, values)


def _first_distinct(examples: list[Example], most: int) -> list[Example]:
    return list({repr(example): example for example in examples}.values())[:most]
