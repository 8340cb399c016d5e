"""Who is in a group, and which groups someone is in. Stale resources have no memberships."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from uuid import UUID

from app.core.database import array_literal, current_workspace_id, sql
from app.core.lock_waits import one_at_a_time
from app.mirror.models import Collection
from app.mirror.read.bookmarks import Continued, Window
from app.mirror.read.groups.roster_pages import page_from_roster
from app.mirror.read.groups.steps import AS_GROUP, NOW, THEN, Tense, resource_now
from app.mirror.read.past.moment import Moment
from app.mirror.read.rows import ResourceRow
from app.mirror.write.rosters import name_order, source_of
from app.records.record import GROUP, ID_SET_ATTRIBUTE, USER

# A walk that reaches more is given up, and waits for its turn.
_SHORT_WALK = 2000


class Walk(NamedTuple):
    """Which page of whose members or groups is wanted."""

    window: Window
    transitive: bool
    # As in `Query`.
    active: bool | None = None
    # Otherwise by external id, for a token that may not read names.
    is_by_name: bool = True
    # None is the present.
    moment: Moment | None = None

    @property
    def tense(self) -> Tense:
        return NOW if self.moment is None else THEN


class Group(NamedTuple):
    id: str
    external_id: str
    display_name: str


_PAGE = """, walked AS (
    SELECT *, {name} AS name FROM reached WHERE id <> %(start)s LIMIT %(most)s
), found AS (
    SELECT id, name FROM walked
    WHERE %(active)s::boolean IS NULL OR %(active)s::boolean <> {is_inactive}
), page AS (
    SELECT * FROM found WHERE {condition} ORDER BY name, id OFFSET %(offset)s LIMIT %(limit)s
)
SELECT (SELECT count(*) FROM walked), (SELECT count(*) FROM found),
       ARRAY(SELECT id FROM page), ARRAY(SELECT name FROM page)
"""
_LIVE_GROUP = f"""
SELECT g.id FROM {resource_now(AS_GROUP, "%(group)s")} g WHERE g.stale_since IS NULL
"""
_ALL_MEMBERS = f"""{NOW.reached(NOW.members_of_reached)}
SELECT string_agg(id::text, ' ') FROM reached WHERE id <> %(start)s
"""

# A group comes once for each member through which it is reached.
_GROUPS_ABOVE = f"""
WITH RECURSIVE reached AS (
    SELECT id, external_id, display_name, resource_type, NULL::uuid AS through
    FROM connector_resource WHERE id = ANY(%(starts)s::uuid[]) AND stale_since IS NULL
    UNION
    SELECT next.id, next.external_id, next.display_name, next.resource_type, reached.id
    FROM reached, {NOW.groups_of_reached} AND next.stale_since IS NULL
)
SELECT through::text, id::text, external_id, display_name FROM reached
WHERE through IS NOT NULL ORDER BY external_id
"""

_LISTED_BY_LIVE_GROUPS = f"""
SELECT wanted.id FROM unnest(%(ids)b::text[]) AS wanted(id), LATERAL (
    SELECT FROM membership m, {resource_now(AS_GROUP, "m.group_id")} g
    WHERE m.member_id = wanted.id AND m.connector_id = %(connector)s AND g.stale_since IS NULL
      AND m.stated_by_group = g.lists_members AND (m.stated_by_group OR %(stored_claims)s)
      AND m.member_type IS DISTINCT FROM 'group' AND m.group_id <> ALL(%(ignored)b::text[])
    LIMIT 1
) listed
"""

_LIVE_GROUPS_WITHOUT_LIST = f"""
SELECT wanted.id FROM unnest(%(ids)b::text[]) AS wanted(id), {resource_now(AS_GROUP, "wanted.id")} g
WHERE g.stale_since IS NULL AND NOT g.lists_members
"""


# A user's `groups` entry counts unless its group is stale, or has a list of its own.
_IGNORES_CLAIMS = "(g.stale_since IS NOT NULL OR g.lists_members)"
_GROUPS_IGNORING_CLAIMS = f"""
SELECT wanted.id FROM unnest(%(ids)b::text[]) AS wanted(id), {resource_now(AS_GROUP, "wanted.id")} g
WHERE {_IGNORES_CLAIMS}
"""
_COUNT_LISTED = f"""
SELECT coalesce(sum(listed.times), 0)::int8 FROM (
    SELECT entry.id, count(*) AS times
    FROM connector_resource r, json_array_elements_text(
        CASE WHEN json_typeof(r.attributes -> %(name)s::text) = 'array'
             THEN r.attributes -> %(name)s::text END
    ) entry(id)
    WHERE r.collection_id = %(collection)s AND r.stale_since IS NULL
    GROUP BY 1
) listed
WHERE NOT %(are_claims)s
   OR NOT EXISTS (SELECT FROM {resource_now(AS_GROUP, "listed.id")} g WHERE {_IGNORES_CLAIMS})
"""


def groups_ignoring_claims(connector_id: UUID, group_ids: Iterable[str]) -> set[str]:
    parameters = {"connector": connector_id, "ids": list(group_ids)}
    return set(sql(_GROUPS_IGNORING_CLAIMS, parameters).scalars())


def count_memberships(collection: Collection) -> int:
    """Those that its live resources list, where their lists count. Scans the collection."""
    parameters = {
        "collection": collection.id,
        "connector": collection.connector_id,
        "name": ID_SET_ATTRIBUTE[collection.resource_type],
        "are_claims": collection.resource_type == USER,
    }
    return int(sql(_COUNT_LISTED, parameters).scalar_one())


def member_ids(group: ResourceRow, walk: Walk) -> Continued[UUID]:
    """For a large group, this may commit the caller's transaction."""
    source = source_of(UUID(group.id), or_has_roster=True)
    # A roster knows only names, and only the present.
    has_roster_order = walk.is_by_name and walk.active is None and walk.moment is None
    page = source and has_roster_order and page_from_roster(source, walk.transitive, walk.window)
    return page or _walk(group, walk.tense.members_of_reached, walk, is_long=source is not None)


def group_ids(member: ResourceRow, walk: Walk) -> Continued[UUID]:
    if member.resource_type not in (USER, GROUP):
        return walk.window.page(0, [], [])
    return _walk(member, walk.tense.groups_of_reached, walk)


def live_group_id(connector_id: UUID, external_id: str) -> UUID | None:
    return sql(_LIVE_GROUP, {"connector": connector_id, "group": external_id}).scalar()


def all_member_ids(connector_id: UUID, external_id: str) -> list[str]:
    """Of that group, through nested groups too."""
    if (start := live_group_id(connector_id, external_id)) is None:
        return []
    parameters = {"connector": connector_id, "start": start, "transitive": True}
    joined: str | None = sql(_ALL_MEMBERS, parameters).scalar()
    return joined.split() if joined else []


def groups_above(connector_id: UUID, member_ids: Sequence[str]) -> dict[str, list[Group]]:
    """The live groups that each is directly in, and so on for those, by resource id."""
    found = defaultdict(list)
    parameters = {"connector": connector_id, "starts": array_literal(member_ids)}
    for member_id, *group in sql(_GROUPS_ABOVE, parameters):
        found[member_id].append(Group(*group))
    return found


def _walk(start: ResourceRow, step: str, walk: Walk, is_long: bool = False) -> Continued[UUID]:
    window = walk.window
    name = name_order("display_name") if walk.is_by_name else "external_id"
    condition, tense = window.condition("name", "id"), walk.tense
    page = _PAGE.format(name=name, condition=condition, is_inactive=tense.is_inactive)
    statement = tense.reached(step) + page
    parameters = window.parameters() | {
        "start": start.id,
        "connector": start.connector_id,
        "transitive": walk.transitive,
        "active": walk.active,
    }
    if moment := walk.moment:
        parameters |= moment.parameters() | {"start_at": moment.positions[start.resource_type]}
    if not is_long:
        walked, *found = sql(statement, parameters | {"most": _SHORT_WALK}).one()
        if walked < _SHORT_WALK:
            return window.page(*found)
    # So that long walks cannot use up the connections.
    with one_at_a_time(("long walks", current_workspace_id())):
        _, *found = sql(statement, parameters | {"most": None}).one()
    return window.page(*found)


def users_in_live_groups(
    connector_id: UUID,
    user_ids: Sequence[str],
    claims: dict[str, set[str]] | None,
    ignored_groups: Sequence[str] = (),
) -> set[str]:
    """Returns those of the users who are in a live group.

    `claims` maps incoming users to the groups that they list. With None, the stored lists count.
    """
    parameters = {"connector": connector_id, "stored_claims": claims is None}
    wanted = {"ids": list(user_ids), "ignored": list(ignored_groups)}
    found = set(sql(_LISTED_BY_LIVE_GROUPS, parameters | wanted).scalars())
    if claims and (claimed := set().union(*claims.values()).difference(ignored_groups)):
        open_groups = set(
            sql(_LIVE_GROUPS_WITHOUT_LIST, parameters | {"ids": list(claimed)}).scalars()
        )
        found |= {user_id for user_id, groups in claims.items() if groups & open_groups}
    return found
