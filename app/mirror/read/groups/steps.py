"""The rules of membership, as SQL for one step of a walk, through the present or through the past.

A group's own `members` list counts if it has one; otherwise its users' `groups` lists do. An id in
`members` is of the type that the group gives it. Without one, it names a user if there is one with
that id, and otherwise a group.
"""

from collections.abc import Callable
from typing import NamedTuple

from app.records.member_types import BOTH

AS_GROUP = "= 'group'"
AS_MEMBER = "IN ('user', 'group')"
AS_TYPED_MEMBER = f"{AS_MEMBER} AND coalesce(m.member_type IN (resource_type, '{BOTH}'), true)"
_ONE_OR_BOTH = f"CASE m.member_type WHEN '{BOTH}' THEN 2 ELSE 1 END"

_COLUMNS = "external_id, display_name, resource_type, lists_members, stale_since"
IS_INACTIVE = "resource_type = 'user' AND (profile ->> 'active' = 'false') IS TRUE"


class Tense(NamedTuple):
    """Where a walk finds resources and memberships."""

    # Takes a condition on the type, an external id, and how many may match. Users come first.
    resource: Callable[[str, str, str], str]
    # The resource whose id is the parameter `start`.
    start: str
    memberships: str
    # Of the row `walked`.
    is_inactive: str

    @property
    def members_of_reached(self) -> str:
        """One step down, from the row `reached` to the row `next`."""
        return f"""
        LATERAL (
            SELECT member_id, member_type, stated_by_group FROM {self.memberships}
            WHERE group_id = reached.external_id AND connector_id = %(connector)s
              AND stated_by_group = reached.lists_members
            OFFSET 0
        ) m, {self.resource(AS_TYPED_MEMBER, "m.member_id", _ONE_OR_BOTH)} next
        WHERE reached.resource_type = 'group'
        """

    @property
    def groups_of_reached(self) -> str:
        """One step up."""
        return f"""
        {self.resource(AS_MEMBER, "reached.external_id", "1")} named, LATERAL (
            SELECT group_id, member_type, stated_by_group FROM {self.memberships}
            WHERE member_id = reached.external_id AND connector_id = %(connector)s
            OFFSET 0
        ) m, {self.resource(AS_GROUP, "m.group_id", "1")} next
        WHERE coalesce(m.member_type IN (reached.resource_type, '{BOTH}'), named.id = reached.id)
          AND m.stated_by_group = next.lists_members
        """

    def reached(self, step: str) -> str:
        """All that is live, from `start` on. UNION drops rows that come again, so a cycle ends."""
        return f"""
        WITH RECURSIVE reached AS (
            SELECT * FROM ({self.start}) start WHERE stale_since IS NULL
            UNION
            SELECT next.* FROM reached, {step}
              AND next.stale_since IS NULL AND (%(transitive)s OR reached.id = %(start)s)
        )"""


def resource_now(types: str, external_id: str, most: str = "1") -> str:
    """SQL that finds a resource with one index probe, whatever the planner's statistics say."""
    return f"""LATERAL (
        SELECT id, {_COLUMNS} FROM connector_resource
        WHERE connector_id = %(connector)s AND resource_type {types}
          AND external_id = {external_id}
        ORDER BY resource_type DESC LIMIT {most}
    )"""


def _version(of_former: str, of_present: str, position: str) -> str:
    """The first version that a later write ended, or else the present one, if it was made by then.

    PostgreSQL runs the two parts in their order, and the second only if the first finds nothing.
    """
    return f"""
    SELECT id, {_COLUMNS}, is_inactive FROM (
        (SELECT resource_id AS id, {_COLUMNS}, is_inactive, serial FROM former_version
         WHERE {of_former} AND until_seq > {position} ORDER BY until_seq LIMIT 1)
        UNION ALL
        SELECT id, {_COLUMNS}, {IS_INACTIVE}, serial FROM connector_resource WHERE {of_present}
        LIMIT 1
    ) version WHERE serial <= {position}
    """


def _resource_then(types: str, external_id: str, most: str) -> str:
    named = (
        "connector_id = %(connector)s AND resource_type = kind.resource_type "
        f"AND external_id = {external_id}"
    )
    return f"""LATERAL (
        SELECT found.* FROM (
            SELECT * FROM (VALUES ('user', %(users_at)s::int8), ('group', %(groups_at)s::int8))
                AS kinds(resource_type, at)
            WHERE resource_type {types}
        ) kind, LATERAL ({_version(named, named, "kind.at")}) found
        LIMIT {most}
    )"""


_LISTER_AT = "CASE WHEN stated_by_group THEN %(groups_at)s::int8 ELSE %(users_at)s::int8 END"
_MEMBERSHIP = "group_id, member_id, member_type, stated_by_group, connector_id"

NOW = Tense(
    resource_now,
    start=f"SELECT id, {_COLUMNS} FROM connector_resource WHERE id = %(start)s",
    memberships="membership",
    is_inactive="""(
        SELECT facts @> '{"active": false}' FROM resource_search WHERE resource_id = walked.id
    )""",
)
# It takes a `Moment`'s parameters, and `start_at`: the position of the start's collection.
THEN = Tense(
    _resource_then,
    start=_version("resource_id = %(start)s", "id = %(start)s", "%(start_at)s"),
    memberships=f"""(
        SELECT {_MEMBERSHIP} FROM membership WHERE since_seq <= {_LISTER_AT}
        UNION ALL
        SELECT {_MEMBERSHIP} FROM former_membership
        WHERE since_seq <= {_LISTER_AT} AND until_seq > {_LISTER_AT}
    ) stated""",
    is_inactive="walked.is_inactive",
)
