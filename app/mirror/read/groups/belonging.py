"""Whether someone is a member of a group, and by which path."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from app.core.errors import Conflict, FieldProblem, NotFound
from app.mirror.models import Collection
from app.mirror.read.groups.memberships import Group, groups_above
from app.mirror.read.narrowing import NAME, Narrowing
from app.mirror.read.queries.filter_grammar import ACTIVE
from app.mirror.read.queries.finding import EMAIL, EMAILS, holders_of, live_by_name
from app.mirror.read.queries.matches import require_searchable
from app.mirror.read.rows import ResourceRow, rows_by_external_id, rows_in_order
from app.records.record import GROUP, USER


@dataclass(frozen=True)
class Check:
    # An external id, else an address.
    member: str
    # An external id, else an exact name.
    group: str
    transitive: bool = True
    include_inactive: bool = False


@dataclass(frozen=True)
class Verdict:
    # From the member's own group up to the one in question. Empty unless they are a member.
    path: Sequence[Group] = ()
    active: bool | None = None


def decide(check: Check, collections: Sequence[Collection], narrowing: Narrowing) -> Verdict:
    """`collections` are those of one connector that the caller may read."""
    by_type = {collection.resource_type: collection for collection in collections}
    if check.include_inactive:
        narrowing.require("includeInactive", ACTIVE)
    if GROUP not in by_type or USER not in by_type:
        raise NotFound("A membership check needs this connector's users and its groups.")
    wanted = [(USER, check.member), (GROUP, check.member), (GROUP, check.group)]
    user, as_group, group = rows_by_external_id(by_type[GROUP].connector_id, wanted, brief=True)
    is_live = group is not None and group.stale_since is None
    group_id = group.id if group and is_live else _named(by_type[GROUP], check.group, narrowing)
    member = user or as_group or _with_address(by_type[USER], check.member, narrowing)
    if member is None or member.stale_since:
        return Verdict()
    active = member.profile.get("active") if member.resource_type == USER else None
    if active is False and not check.include_inactive:
        return Verdict(active=False)
    path = paths([member], [str(group_id)]).get((str(member.id), str(group_id)), [])
    return Verdict(path if check.transitive or len(path) == 1 else (), active)


def paths(
    members: Sequence[ResourceRow], group_ids: Sequence[str]
) -> dict[tuple[str, str], list[Group]]:
    """The shortest for each member and group, by their ids. They are all of one connector."""
    member_ids = [str(member.id) for member in members]
    above = groups_above(UUID(members[0].connector_id), member_ids) if members else {}
    found: dict[tuple[str, str], list[Group]] = {}
    for member_id in member_ids:
        reached: dict[str, list[Group]] = {member_id: []}
        waiting = deque([member_id])
        while waiting:
            for group in above.get(inner := waiting.popleft(), ()):
                if group.id not in reached:
                    reached[group.id] = [*reached[inner], group]
                    waiting.append(group.id)
        found |= {(member_id, id_): reached[id_] for id_ in group_ids if reached.get(id_)}
    return found


def _named(groups: Collection, name: str, narrowing: Narrowing) -> str:
    if not narrowing.allows(NAME):
        raise NotFound("No live group has this external id, and this token may not read names.")
    ids = live_by_name(groups, name)
    if not ids:
        raise NotFound("No live group has this external id or this exact name.")
    return _only(ids, "group", "groups have this name")


def _with_address(users: Collection, address: str, narrowing: Narrowing) -> ResourceRow | None:
    if "@" not in address:
        return None
    narrowing.require("member", EMAIL, EMAILS)
    require_searchable([users])
    holders = holders_of([users.id], [address], narrowing.searchable)
    ids = [holder.id for holder in holders if not holder.is_stale]
    rows = rows_in_order([_only(ids, "member", "users have this address")], True) if ids else []
    return next(iter(rows), None)


def _only(ids: Sequence[str], parameter: str, shared: str) -> str:
    if len(ids) > 1:
        problem = f"{len(ids)} {shared}. Give the external id of the one that is meant"
        raise Conflict(f"{parameter}: {problem}.", [FieldProblem(parameter, problem)])
    return ids[0]
