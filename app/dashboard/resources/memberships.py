"""For a resource's page: its members and groups, by which path each belongs, and their nesting."""

from collections.abc import Sequence
from typing import Any

from app.dashboard.forms import argument, requested_paging
from app.dashboard.resources.drawing import draw
from app.mirror.read.groups.memberships import Group
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.records.record import GROUP, USER

_PAGE_SIZE = 10


def memberships_of(reader: Reader, resource: ResourceRow) -> dict[str, Any]:
    nested = argument("nested") == "true"
    lists = {}
    if resource.resource_type == GROUP:
        paging = requested_paging(_PAGE_SIZE, "members")
        lists["members"] = reader.members_of(resource, nested, paging, brief=True)
    if resource.resource_type in (USER, GROUP):
        paging = requested_paging(_PAGE_SIZE, "groups")
        lists["groups"] = reader.groups_of(resource, nested, paging, brief=True)
    paths: dict[str, dict[str | None, list[Group]]] = {
        name: _groups_between(reader, resource, name == "members", found.items)
        if nested
        else {other.id: [] for other in found.items}
        for name, found in lists.items()
    }
    return {"memberships": lists, "nested": nested, "paths": paths, **_drawn(reader, resource)}


def _groups_between(
    reader: Reader, resource: ResourceRow, are_members: bool, others: Sequence[ResourceRow]
) -> dict[str | None, list[Group]]:
    """By the other's id. A path ends with the group itself, which goes without saying."""
    if are_members:
        return {member: path[:-1] for (member, _), path in reader.paths(others, [resource]).items()}
    return {group: path[:-1] for (_, group), path in reader.paths([resource], others).items()}


def _drawn(reader: Reader, resource: ResourceRow) -> dict[str, Any]:
    if resource.resource_type != GROUP:
        return {}
    nesting = reader.nesting_of(resource)
    is_nested = nesting.containments or nesting.with_more_below
    return {"nesting": nesting, "drawing": draw(nesting)} if is_nested else {}
