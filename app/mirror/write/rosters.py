"""Brings a large group's roster up to date: its live direct members, counted and in order.

No writer touches a roster. It follows the feed positions of the connector's users and groups, as
a replica would, so it also notices what an older release wrote. Each step is bounded, holds only
the roster's own lock, and leaves the entries and their counts in agreement.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Select, delete, select

from app.core.database import db, sql
from app.mirror.collections import pin_collections
from app.mirror.log.erasure import Remains
from app.mirror.models import SHADOWED, Collection, Roster, RosterEntry
from app.mirror.write.stored import walking_an_index
from app.records.member_types import BOTH

ROSTER_JOB = "app.ops.roster_upkeep.keep_rosters"
# A group with fewer entries is quick to walk, and has no roster.
LARGE = 500
_BATCH = 5000


def name_order(display_name: str) -> str:
    """SQL for what members are ordered by. It is cut to what an index and a URL can hold."""
    return f"left(lower({display_name}), 500)"


# The rows that count for the group `g`. With ANY, the group stays a part of the order, so that only
# the primary key can give it. The planner would otherwise look for a large group's rows anywhere.
_LISTED = """
SELECT member_id, member_type FROM membership
WHERE group_id = ANY(ARRAY[g.external_id]) AND connector_id = g.connector_id
  AND stated_by_group = g.lists_members {condition}
ORDER BY group_id, member_id LIMIT {most}
"""
_IS_LARGE = f"(SELECT count(*) FROM ({_LISTED.format(condition='', most=LARGE)}) few) = {LARGE}"

_WITH_COLLECTIONS = """
connector_resource g
JOIN collection groups ON groups.id = g.collection_id AND groups.resource_type = 'group'
LEFT JOIN collection users ON users.connector_id = g.connector_id AND users.resource_type = 'user'
"""

_SOURCE = f"""
SELECT g.id, g.workspace_id, g.connector_id, g.collection_id, g.external_id, g.seq,
       groups.feed_position, users.id, coalesce(users.feed_position, 0)
FROM {_WITH_COLLECTIONS} WHERE g.id = %(group)s AND g.stale_since IS NULL AND (
    (%(or_has_roster)s AND EXISTS (SELECT FROM roster WHERE group_id = %(group)s)) OR {_IS_LARGE}
)
"""

_BEGIN = f"""
INSERT INTO roster (
    group_id, workspace_id, collection_id, users_id, users_position, groups_position,
    list_position, compared_to, doubts_all, sizes
)
SELECT found.*, '', true, '{{}}' FROM unnest(%(groups)b::uuid[]) wanted(id), LATERAL (
    SELECT g.id, g.workspace_id, g.collection_id, users.id, coalesce(users.feed_position, 0),
           groups.feed_position, g.seq
    FROM {_WITH_COLLECTIONS} WHERE g.id = wanted.id AND g.stale_since IS NULL AND {_IS_LARGE}
    LIMIT 1
) found
WHERE (SELECT group_id FROM roster WHERE group_id = wanted.id) IS NULL
ORDER BY 1 ON CONFLICT DO NOTHING
"""

# In one statement, so that no tombstone can expire unnoticed.
_IN_RANGE = "collection_id = %(changed)s AND seq > %(above)s AND seq <= %(up_to)s"
_CHANGED = f"""
SELECT tombstones_purged_to > %(above)s,
       ARRAY(SELECT external_id FROM connector_resource WHERE {_IN_RANGE}
             UNION ALL
             SELECT external_id FROM resource_tombstone
             WHERE {_IN_RANGE} AND sealed_remains IS NULL),
       ARRAY(SELECT sealed_remains FROM resource_tombstone
             WHERE {_IN_RANGE} AND sealed_remains IS NOT NULL)
FROM collection WHERE id = %(changed)s
"""

# The next stretch of ids ends where the first of the two batches does.
_DIFFERING = f"""
WITH listed AS (
    SELECT member_id AS id, member_type FROM connector_resource g, LATERAL (
        {_LISTED.format(condition="AND member_id > %(after)s", most=_BATCH)}
    ) m WHERE g.id = %(group)s
), entered AS (
    SELECT external_id AS id, member_type FROM roster_entry
    WHERE group_id = %(group)s AND external_id > %(after)s ORDER BY external_id LIMIT {_BATCH}
), stretch AS (
    SELECT least((SELECT max(id) FROM listed HAVING count(*) = {_BATCH}),
                 (SELECT max(id) FROM entered HAVING count(*) = {_BATCH})) AS last
)
SELECT last, ARRAY(
    SELECT id FROM listed l FULL JOIN entered e USING (id)
    WHERE coalesce(id <= last, true) AND (
        %(doubts_all)s OR l.id IS NULL OR e.id IS NULL
        OR l.member_type IS DISTINCT FROM e.member_type
    )
) FROM stretch
"""

_NAMED = f"""
SELECT id, stale_since, {name_order("display_name")} AS name FROM connector_resource
WHERE connector_id = %(connector)s AND resource_type = '{{type}}' AND external_id = asked.id
LIMIT 1
"""

# The rules of `groups/memberships.py`, for some external ids. LIMIT and OFFSET force index probes.
_REVISE = f"""
WITH asked AS (
    SELECT unnest(%(ids)b::text[]) AS id
), due AS (
    SELECT asked.id AS external_id, member.part, member.id AS resource_id, member.name,
           m.member_type
    FROM asked CROSS JOIN LATERAL (
        SELECT member_type FROM membership
        WHERE group_id = %(external_id)s AND connector_id = %(connector)s AND member_id = asked.id
          AND stated_by_group = (SELECT lists_members FROM connector_resource WHERE id = %(group)s)
        LIMIT 1
    ) m
    LEFT JOIN LATERAL ({_NAMED.format(type="user")}) u ON true
    LEFT JOIN LATERAL ({_NAMED.format(type="group")}) g ON true
    CROSS JOIN LATERAL (VALUES
        ('user', 'user', u.id, u.name, u.stale_since),
        ('group', CASE WHEN m.member_type IS NULL AND u.id IS NOT NULL THEN '{SHADOWED}'
                       ELSE 'group' END, g.id, g.name, g.stale_since)
    ) member(type, part, id, name, stale_since)
    WHERE member.id <> %(group)s AND member.stale_since IS NULL
      AND coalesce(m.member_type IN (member.type, '{BOTH}'), true)
), entered AS (
    SELECT e.* FROM asked, LATERAL (
        SELECT ctid AS place, external_id, part, resource_id, name, member_type FROM roster_entry
        WHERE group_id = %(group)s AND external_id = asked.id OFFSET 0
    ) e
), differing AS (
    SELECT external_id, part, e.place, d.resource_id, d.name, d.member_type
    FROM due d FULL JOIN entered e USING (external_id, part)
    WHERE (d.resource_id, d.name, d.member_type)
          IS DISTINCT FROM (e.resource_id, e.name, e.member_type)
), removed AS (
    DELETE FROM roster_entry
    WHERE ctid = ANY(ARRAY(SELECT place FROM differing WHERE place IS NOT NULL))
    RETURNING part
), added AS (
    INSERT INTO roster_entry (
        external_id, part, resource_id, name, member_type, group_id, workspace_id, collection_id
    )
    SELECT external_id, part, resource_id, name, member_type, %(group)s, %(workspace)s,
           %(collection)s
    -- The count makes the deletion come first.
    FROM differing WHERE resource_id IS NOT NULL AND (SELECT count(*) FROM removed) >= 0
    RETURNING part
)
SELECT part, count(*) FROM added GROUP BY part
UNION ALL
SELECT part, -count(*) FROM removed GROUP BY part
"""


class Source(NamedTuple):
    """A live, large group, and how far it and its connector's collections have come."""

    group_id: UUID
    workspace_id: UUID
    connector_id: UUID
    collection_id: UUID
    external_id: str
    list_position: int
    groups_position: int
    # None if there are no users, or the scope may not read them.
    users_id: UUID | None
    users_position: int


def source_of(group_id: UUID, or_has_roster: bool = False) -> Source | None:
    """None for anything that needs no roster. Seeing that it has one is quicker than counting."""
    row = sql(_SOURCE, {"group": group_id, "or_has_roster": or_has_roster}).first()
    return Source(*row) if row else None


def begin_rosters(connector_id: UUID, group_ids: Sequence[UUID]) -> None:
    """Gives an empty one to those that need one and have none.

    Commit before the first step, so that an erasure sees every roster that has entries.
    """
    pin_collections(Collection.connector_id == connector_id)
    sql(_BEGIN, {"groups": list(group_ids)})


def has_reached(roster: Roster, source: Source) -> bool:
    return (
        roster.compared_to is None
        and roster.users_id == source.users_id
        and roster.users_position >= source.users_position
        and roster.groups_position >= source.groups_position
        and roster.list_position >= source.list_position
    )


def take_step(connector_id: UUID, group_id: UUID) -> Roster | None:
    """Returns None if another is at work on it, or it is gone. Drops one that is not needed."""
    pin_collections(Collection.connector_id == connector_id)
    roster = db.session.scalar(_locking(group_id, skip_locked=True))
    if roster is None:
        return None
    # Read before the members. Whatever changes in between is then looked at once more.
    source = source_of(group_id)
    if source is None:
        _drop(roster)
        return None
    if roster.compared_to is None:
        _follow_changes(roster, source)
    if roster.compared_to is not None:
        _compare_next(roster, source)
    return roster


def revise_member(group_id: UUID, external_id: str) -> None:
    """At once, whatever else the roster lacks. It waits for a step that is under way."""
    if roster := db.session.scalar(_locking(group_id)):
        if source := source_of(group_id):
            _revise(roster, source, [external_id])
        else:
            _drop(roster)


def _locking(group_id: UUID, skip_locked: bool = False) -> Select[Roster]:
    query = select(Roster).filter_by(group_id=group_id).with_for_update(skip_locked=skip_locked)
    return query.execution_options(populate_existing=True)


def _drop(roster: Roster) -> None:
    db.session.connection().execute(delete(RosterEntry).filter_by(group_id=roster.group_id))
    db.session.delete(roster)


def _follow_changes(roster: Roster, source: Source) -> None:
    users_at, groups_at = roster.users_position, roster.groups_position
    lag = source.users_position - users_at + source.groups_position - groups_at
    # Looking at every member may be less work than looking at every change.
    if roster.users_id != source.users_id or lag > max(_BATCH, sum(roster.sizes.values())):
        _doubt_all(roster, source)
        return
    users_to = min(source.users_position, users_at + _BATCH)
    groups_to = min(source.groups_position, groups_at + _BATCH)
    users = _changed(source.users_id, users_at, users_to)
    groups = _changed(source.collection_id, groups_at, groups_to)
    if users is None or groups is None:
        _doubt_all(roster, source)
        return
    _revise(roster, source, users + groups)
    roster.users_position, roster.groups_position = users_to, groups_to
    if roster.list_position != source.list_position:
        roster.list_position, roster.compared_to = source.list_position, ""


def _changed(collection_id: UUID | None, above: int, up_to: int) -> list[str] | None:
    """External ids. None if some are no longer known, since their tombstones have expired."""
    if above == up_to:
        return []
    parameters = {"changed": collection_id, "above": above, "up_to": up_to}
    has_gaps, ids, erased = sql(_CHANGED, parameters).one()
    return None if has_gaps else [*ids, *(Remains.opened(sealed).external_id for sealed in erased)]


def _doubt_all(roster: Roster, source: Source) -> None:
    roster.users_id, roster.users_position = source.users_id, source.users_position
    roster.groups_position, roster.list_position = source.groups_position, source.list_position
    roster.compared_to, roster.doubts_all = "", True


def _compare_next(roster: Roster, source: Source) -> None:
    stretch = {"after": roster.compared_to, "doubts_all": roster.doubts_all}
    with walking_an_index():
        last, ids = sql(_DIFFERING, _parameters(source) | stretch).one()
    _revise(roster, source, ids)
    roster.compared_to = last
    roster.doubts_all &= last is not None


def _revise(roster: Roster, source: Source, external_ids: Sequence[str]) -> None:
    if external_ids:
        sizes = Counter(roster.sizes)
        for part, more in sql(_REVISE, _parameters(source) | {"ids": sorted(set(external_ids))}):
            sizes[part] += more
        roster.sizes = dict(sizes)


def _parameters(source: Source) -> dict[str, Any]:
    return {
        "group": source.group_id,
        "workspace": source.workspace_id,
        "connector": source.connector_id,
        "collection": source.collection_id,
        "external_id": source.external_id,
    }
