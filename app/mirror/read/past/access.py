"""Who gained or lost a group in one commit, by any path and for any cause.

Nothing is kept for this: it compares the past just before the commit with the past just after it.
A user can have gained or lost a group only if something changed for that user, or for a group on
the way. So it looks up from those that changed, and walks a whole group only where it must.
"""

from collections.abc import Collection as AnyOf
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from uuid import UUID

from app.core.database import current_workspace_id, planning_without, sql
from app.mirror.log import change_types as types
from app.mirror.log.erasure import Remains, erased_above
from app.mirror.log.placeholders import placeholder_of
from app.mirror.models import Collection
from app.mirror.read.groups.steps import AS_GROUP, AS_MEMBER, THEN
from app.mirror.read.past.moment import Moment, moment_at
from app.records.record import GROUP

# A mere update moves nobody: what it does to members or to `active` has changes of its own.
_MOVING = sorted({*types.LOGGED_TYPES} - {types.UPDATED})
# With more, walking down from the groups is quicker than walking up from each.
_MOST_CANDIDATES = 2000

_OF_THE_COLLECTIONS = """
workspace_id = %(workspace)s AND collection_id = ANY(%(collections)s)
AND (is_loading OR types && %(types)s::text[])
"""
_NEXT_COMMIT = f"""
SELECT number, made_at FROM change_batch
WHERE number BETWEEN %(first)s AND %(last)s AND {_OF_THE_COLLECTIONS} ORDER BY number LIMIT 1
"""
_BATCHES = f"""
SELECT id, is_loading, source, source_id FROM change_batch
WHERE number = %(number)s AND {_OF_THE_COLLECTIONS} ORDER BY id
"""
_CANDIDATES = f"""
SELECT DISTINCT coalesce(member_id, external_id) FROM change
WHERE batch_id = ANY(%(batches)s) AND type = ANY(%(types)s) LIMIT {_MOST_CANDIDATES + 1}
"""
_NAMED = "id, external_id, display_name"
_GROUPS_REACHED = f"""
WITH RECURSIVE candidate AS (
    SELECT found.* FROM unnest(%(ids)b::text[]) AS wanted(id),
         {THEN.resource(AS_MEMBER, "wanted.id", "2")} found
    WHERE stale_since IS NULL AND NOT is_inactive
), reached AS (
    SELECT id AS origin, {_NAMED}, resource_type FROM candidate
    UNION
    SELECT origin, next.id, next.external_id, next.display_name, next.resource_type
    FROM reached, {THEN.groups_of_reached} AND next.stale_since IS NULL
)
SELECT c.resource_type, g.id, g.external_id, g.display_name, c.id, c.external_id, c.display_name
FROM reached g JOIN candidate c ON c.id = g.origin
WHERE g.resource_type = 'group' AND g.external_id = ANY(%(groups)b::text[])
"""
_GROUP = f"SELECT {_NAMED} FROM {THEN.resource(AS_GROUP, '%(group)s', '1')} found"
_USERS_REACHED = f"""{THEN.reached(THEN.members_of_reached)}
SELECT {_NAMED} FROM reached WHERE resource_type = 'user' AND NOT is_inactive
"""


class Party(NamedTuple):
    id: UUID
    external_id: str
    display_name: str


class Commit(NamedTuple):
    number: int
    made_at: datetime


class AccessChange(NamedTuple):
    type: str
    group: Party
    user: Party
    # Those of the groups' collection, and of the batch that caused it.
    collection_id: UUID
    batch_id: UUID
    source: str
    source_id: str | None

    @property
    def key(self) -> str:
        """Their order in a commit. A loss comes first, since an id may pass to someone else."""
        return f"{int(self.type == types.GRANTED)} {self.group.id} {self.user.id}"


# By the group's external id and the member's resource id.
_Access = dict[tuple[str, UUID], tuple[Party, Party]]


def next_moving_commit(collections: Iterable[Collection], first: int, last: int) -> Commit | None:
    """The first of these commits that may have changed who has which group."""
    with planning_without("sort"):
        found = sql(_NEXT_COMMIT, _of(collections) | {"first": first, "last": last}).first()
    return Commit(*found) if found else None


def access_changes(
    commit: Commit, collections: Sequence[Collection], group_ids: AnyOf[str]
) -> list[AccessChange]:
    """`collections` are the users and groups of one connector."""
    groups = next((one for one in collections if one.resource_type == GROUP), None)
    batches = sql(_BATCHES, _of(collections) | {"number": commit.number}).all()
    if groups is None or not batches:
        return []
    watched = [*group_ids, *_erased_among(groups, group_ids)]
    earlier = moment_at(groups.connector_id, commit.made_at - timedelta(microseconds=1))
    later = moment_at(groups.connector_id, commit.made_at)
    wanted = {"batches": [batch.id for batch in batches], "types": _MOVING}
    candidates = list(sql(_CANDIDATES, wanted).scalars())
    before: _Access = {}
    after: _Access = {}
    to_walk = set(watched)
    if len(candidates) <= _MOST_CANDIDATES and not any(batch.is_loading for batch in batches):
        before, nested_before = _reached(earlier, candidates, watched)
        after, nested_after = _reached(later, candidates, watched)
        to_walk = {group_id for group_id, _ in nested_before.keys() ^ nested_after.keys()}
    for group_id in to_walk:
        before |= _users_in(earlier, group_id)
        after |= _users_in(later, group_id)
    turns = [(types.REVOKED, before[key]) for key in before.keys() - after]
    turns += [(types.GRANTED, after[key]) for key in after.keys() - before]
    cause = batches[0]
    return [
        AccessChange(change_type, group, user, groups.id, cause.id, cause.source, cause.source_id)
        for change_type, (group, user) in turns
    ]


def _of(collections: Iterable[Collection]) -> dict[str, object]:
    ids = [collection.id for collection in collections]
    return {"workspace": current_workspace_id(), "collections": ids, "types": _MOVING}


def _erased_among(groups: Collection, group_ids: AnyOf[str]) -> list[str]:
    """In the past, these go by their placeholders."""
    return [
        placeholder_of(tombstone.resource_id)
        for tombstone in erased_above(groups.id, 0)
        if Remains.opened(tombstone.sealed_remains).external_id in group_ids
    ]


def _reached(moment: Moment, candidates: list[str], watched: list[str]) -> tuple[_Access, _Access]:
    """The watched groups that the users among the candidates are in, and that the groups are in."""
    of_users: _Access = {}
    of_groups: _Access = {}
    parameters = moment.parameters() | {"ids": candidates, "groups": watched}
    for resource_type, *named in sql(_GROUPS_REACHED, parameters):
        group, member = Party(*named[:3]), Party(*named[3:])
        found = of_groups if resource_type == GROUP else of_users
        found[group.external_id, member.id] = group, member
    return of_users, of_groups


def _users_in(moment: Moment, group_id: str) -> _Access:
    parameters = moment.parameters()
    if (found := sql(_GROUP, parameters | {"group": group_id}).first()) is None:
        return {}
    group = Party(*found)
    parameters |= {"start": group.id, "start_at": parameters["groups_at"], "transitive": True}
    return {(group_id, row.id): (group, Party(*row)) for row in sql(_USERS_REACHED, parameters)}
