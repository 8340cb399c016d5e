"""Memberships about which a connector's users and its groups disagree."""

from typing import NamedTuple

from app.core.database import sql
from app.mirror.models import ADDRESS, Collection
from app.records.record import GROUP, USER


class Disputed(NamedTuple):
    member_id: str
    group_id: str
    # Of all that were found, and not only of the first few.
    total: int


def _first_few(condition: str) -> str:
    """Group by group, so that the plan needs no statistics, which a large upload outdates."""
    return f"""
    SELECT m.member_id, g.external_id, count(*) OVER ()
    FROM connector_resource g, LATERAL (
        SELECT member_id, bool_or(stated_by_group) AS stated_by_group FROM membership
        WHERE group_id = g.external_id AND connector_id = %(connector)s
        GROUP BY member_id HAVING count(*) = 1
    ) m
    WHERE g.collection_id = %(groups)s AND g.lists_members AND g.stale_since IS NULL
      AND {condition}
    ORDER BY 2, 1 LIMIT %(most)s
    """


def _of_the_member(resource_type: str, value: str) -> str:
    """Null if there is no such resource."""
    return f"""(
        SELECT {value} FROM connector_resource
        WHERE connector_id = %(connector)s AND resource_type = '{resource_type}'
          AND external_id = m.member_id
    )"""


_ONE_SIDED = _first_few(
    _of_the_member(USER, "stale_since IS NULL AND json_typeof(attributes -> 'groups') = 'array'")
)
_MISWRITTEN = _first_few(f"""
m.stated_by_group AND strpos(m.member_id, '@') > 0
AND coalesce({_of_the_member(USER, "true")}, {_of_the_member(GROUP, "true")}) IS NULL
AND (strpos(m.member_id, ' ') > 0 OR (
    SELECT true FROM resource_key
    WHERE collection_id = %(users)s AND field = '{ADDRESS}' AND value = lower(m.member_id) LIMIT 1
))
""")


def one_sided(groups: Collection, most: int) -> list[Disputed]:
    """Only the group or only the user states them, although both have a list."""
    parameters = {"groups": groups.id, "connector": groups.connector_id, "most": most}
    return [Disputed(*row) for row in sql(_ONE_SIDED, parameters)]


def miswritten(groups: Collection, users: Collection, most: int) -> list[Disputed]:
    """Members who name nobody, but are a user's address, or an address among other words."""
    parameters = {"groups": groups.id, "connector": groups.connector_id, "most": most}
    return [Disputed(*row) for row in sql(_MISWRITTEN, parameters | {"users": users.id})]
