"""Memberships that only one side states, although the group and the user both have a list."""

from app.core.database import sql
from app.mirror.models import Collection
from app.records.record import USER

# Group by group, so that the plan does not depend on statistics that a large upload has outdated.
_BY_GROUP = f"""
SELECT g.external_id, count(*)
FROM connector_resource g, LATERAL (
    SELECT member_id FROM membership
    WHERE group_id = g.external_id AND connector_id = %(connector)s
    GROUP BY member_id HAVING count(*) = 1
) stated_once, LATERAL (
    SELECT FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = '{USER}'
      AND external_id = stated_once.member_id AND stale_since IS NULL
      AND json_typeof(attributes -> 'groups') = 'array'
    LIMIT 1
) user_with_a_list
WHERE g.collection_id = %(groups)s AND g.lists_members AND g.stale_since IS NULL
GROUP BY 1 ORDER BY 2 DESC, 1
"""


def count_disputed(groups: Collection) -> dict[str, int]:
    """By the group's external id, the one with the most first."""
    rows = sql(_BY_GROUP, {"groups": groups.id, "connector": groups.connector_id})
    return {row[0]: row[1] for row in rows}
