"""Finds the groups that have grown large enough for a roster, and the rosters that lag."""

import random
from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Row

from app.core.database import array_literal, sql
from app.mirror.write.rosters import begin_rosters
from app.records.record import GROUP

# A reader catches up with fewer in a few milliseconds.
FEW_CHANGES = 100
_GROUPS_AT_ONCE = 500
_USERS_AT_ONCE = 20_000
# Of so many changed users, one is looked at. A group that this misses is hardly large yet.
_ONE_IN = 20

_OF_CONNECTOR = "(%(connector)s::uuid IS NULL OR groups.connector_id = %(connector)s)"

_PROGRESS = f"""
SELECT c.id, c.connector_id, c.resource_type, c.feed_position
FROM collection groups JOIN collection c USING (connector_id)
WHERE groups.resource_type = 'group' AND c.resource_type IN ('user', 'group') AND {_OF_CONNECTOR}
ORDER BY c.resource_type
"""

_LAGGING = f"""
SELECT groups.connector_id, r.group_id
FROM roster r JOIN collection groups ON groups.id = r.collection_id
LEFT JOIN collection users
       ON users.connector_id = groups.connector_id AND users.resource_type = 'user'
WHERE {_OF_CONNECTOR} AND (
    r.compared_to IS NOT NULL OR r.users_id IS DISTINCT FROM users.id
    OR groups.feed_position - r.groups_position >= {FEW_CHANGES}
    OR users.feed_position - r.users_position >= {FEW_CHANGES}
    OR groups.tombstones_purged_to > r.groups_position
    OR users.tombstones_purged_to > r.users_position
    OR r.list_position IS DISTINCT FROM (SELECT seq FROM connector_resource WHERE id = r.group_id)
)
"""

_CHANGED = """
SELECT id, external_id FROM connector_resource
WHERE collection_id = %(collection)s AND seq = ANY((SELECT %(positions)s::int8[])::int8[])
"""
_CLAIMED = f"""
SELECT g.id FROM (
    SELECT DISTINCT m.group_id FROM ({_CHANGED}) changed, LATERAL (
        SELECT group_id FROM membership
        WHERE member_id = changed.external_id AND connector_id = %(connector)s
          AND NOT stated_by_group
        OFFSET 0
    ) m
) claimed, LATERAL (
    SELECT id, lists_members FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = 'group'
      AND external_id = claimed.group_id
    LIMIT 1
) g WHERE NOT g.lists_members
"""


class Progress(NamedTuple):
    id: UUID
    connector_id: UUID
    resource_type: str
    position: int


def progress_of_collections(connector_id: UUID | None = None) -> list[Progress]:
    """Of the groups, and then the users, of each connector that has groups."""
    return [Progress(*row) for row in sql(_PROGRESS, {"connector": connector_id})]


def lagging_rosters(connector_id: UUID | None = None) -> Sequence[Row[UUID, UUID]]:
    """Each one's connector and group."""
    return sql(_LAGGING, {"connector": connector_id}).all()


def begin_rosters_after(collection: Progress, position: int) -> int:
    """For the groups that a batch of changes may have made large. Returns its last position."""
    are_groups = collection.resource_type == GROUP
    up_to = min(collection.position, position + (_GROUPS_AT_ONCE if are_groups else _USERS_AT_ONCE))
    positions: Sequence[int] = range(position + 1, up_to + 1)
    if not are_groups:
        positions = random.sample(positions, len(positions) // _ONE_IN)
    parameters = {
        "collection": collection.id,
        "connector": collection.connector_id,
        "positions": array_literal(positions),
    }
    group_ids = sql(_CHANGED if are_groups else _CLAIMED, parameters).scalars().all()
    begin_rosters(collection.connector_id, group_ids)
    return up_to
