"""Who was in a group at any time, and from when until when.

This is the walk of `groups/steps.py` through all times at once. Each row carries the times during
which it holds, and each step narrows them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from app.core.database import current_workspace_id, sql
from app.core.lock_waits import one_at_a_time
from app.core.paging import Paged, Paging
from app.mirror.log.placeholders import shown_id
from app.mirror.read.groups.steps import AS_TYPED_MEMBER, IS_INACTIVE
from app.mirror.write.rosters import name_order


class Span(NamedTuple):
    """Both ends count. None is the beginning of the past, and the present."""

    start: datetime | None = None
    end: datetime | None = None


class Period(NamedTuple):
    resource_id: UUID
    resource_type: str
    external_id: str
    # As they were at the period's end, or at the span's if that is earlier.
    display_name: str
    email: str | None
    is_inactive: bool
    since: datetime
    # None while it lasts.
    until: datetime | None


@dataclass(frozen=True)
class Periods(Paged[Period]):
    # Nothing is known of earlier times, so no `since` is earlier.
    known_since: datetime


def _during(collection: str, since: str, until: str) -> str:
    """From two feed positions. One that no batch holds is from before the log, or still to come."""
    since, until = (
        f"""(
            SELECT CASE WHEN position_before < {position} THEN made_at END FROM change_batch
            WHERE collection_id = {collection} AND last_position >= {position}
            ORDER BY last_position LIMIT 1
        )"""
        for position in (since, until)
    )
    return f"tstzrange({since}, {until})"


def _lives(types: str, external_id: str) -> str:
    """A row for each resource that has had this id, and for each state that it has been in."""
    named = (
        f"connector_id = %(connector)s AND resource_type {types} AND external_id = {external_id}"
    )
    state = "id, owner, external_id, resource_type, lists_members, is_live"
    columns = "external_id, resource_type, lists_members, stale_since IS NULL AS is_live"
    return f"""LATERAL (
        SELECT {state}, range_agg({_during("spans.owner", "lower(span)", "upper(span)")}) AS during
        FROM (
            SELECT {state}, unnest(range_agg(int8range(since, until_seq))) AS span FROM (
                SELECT *, coalesce(
                    lag(until_seq) OVER (PARTITION BY id ORDER BY until_seq), serial
                ) AS since FROM (
                    SELECT resource_id AS id, {columns}, collection_id AS owner, serial, until_seq
                    FROM former_version WHERE {named}
                    UNION ALL
                    SELECT id, {columns}, collection_id, serial, NULL
                    FROM connector_resource WHERE {named}
                ) versions
            ) versions GROUP BY {state}
        ) spans GROUP BY {state}
    )"""


_STATED = (
    "group_id, member_id, member_type, stated_by_group, connector_id, collection_id, since_seq"
)
# An id without a type means a group only while no user has it.
_PERIODS = f"""
WITH RECURSIVE reached AS (
    SELECT id, owner, external_id, resource_type, lists_members,
           during * tstzmultirange(tstzrange(%(known_since)s, NULL)) AS during
    FROM {_lives("= 'group'", "%(external_id)s")} own WHERE is_live
    UNION
    SELECT next.id, next.owner, next.external_id, next.resource_type, next.lists_members,
           common.during
    FROM reached, LATERAL (
        SELECT member_id, member_type,
               range_agg({_during("stated.collection_id", "since_seq", "until_seq")}) AS during
        FROM (
            SELECT {_STATED}, until_seq FROM former_membership
            UNION ALL
            SELECT {_STATED}, NULL FROM membership
        ) stated
        WHERE group_id = reached.external_id AND connector_id = %(connector)s
          AND stated_by_group = reached.lists_members AND reached.resource_type = 'group'
          AND (%(transitive)s OR reached.external_id = %(external_id)s)
        GROUP BY member_id, member_type
    ) m, {_lives(AS_TYPED_MEMBER, "m.member_id")} next, LATERAL (
        SELECT reached.during * m.during * next.during - coalesce(
            CASE WHEN m.member_type IS NULL AND next.resource_type = 'group' THEN (
                SELECT range_agg(during) FROM {_lives("= 'user'", "m.member_id")} namesake
            ) END, '{{}}'
        ) AS during OFFSET 0
    ) common
    WHERE next.is_live AND NOT isempty(common.during)
), periods AS (
    SELECT id, owner, resource_type, external_id, unnest(range_agg(during)) AS period FROM reached
    WHERE resource_type = 'user' OR (external_id <> %(external_id)s AND NOT %(transitive)s)
    GROUP BY id, owner, resource_type, external_id
), found AS (
    SELECT id, resource_type, external_id, last.*, lower(period) AS since, upper(period) AS until
    FROM periods, LATERAL (
        (SELECT display_name, email, is_inactive FROM former_version
         WHERE resource_id = periods.id AND until_seq > (
             SELECT position_before FROM change_batch WHERE collection_id = periods.owner
               AND made_at >= least(upper(period), %(to)s::timestamptz + interval '1 microsecond')
             ORDER BY made_at, position_before LIMIT 1
         ) ORDER BY until_seq LIMIT 1)
        UNION ALL
        SELECT display_name, email, {IS_INACTIVE} FROM connector_resource WHERE id = periods.id
        LIMIT 1
    ) last
    WHERE period && tstzrange(%(from)s, %(to)s, '[]')
)
SELECT total.count, page.* FROM (SELECT count(*) FROM found) total LEFT JOIN (
    SELECT *, row_number() OVER (
        ORDER BY CASE WHEN %(by_name)s THEN {name_order("display_name")} END, external_id, since
    ) AS place
    FROM found ORDER BY place OFFSET %(offset)s LIMIT %(limit)s
) page ON true ORDER BY place
"""


class GroupKey(NamedTuple):
    """Every group that has had the id counts, since one that is purged may come back."""

    connector_id: UUID
    external_id: str


def periods_of(
    group: GroupKey,
    span: Span,
    known_since: datetime,
    transitive: bool,
    paging: Paging,
    by_name: bool,
) -> Periods:
    """Each whole, also where it reaches beyond the span. `transitive` gives only users."""
    parameters = {
        "connector": group.connector_id,
        "external_id": group.external_id,
        "from": span.start or known_since,
        "to": span.end,
        "known_since": known_since,
        "transitive": transitive,
        "by_name": by_name,
        "offset": paging.offset,
        "limit": paging.page_size,
    }
    with one_at_a_time(("long walks", current_workspace_id())):
        rows = sql(_PERIODS, parameters).all()
    periods: Sequence[Period] = [
        Period(*row[1:-1])._replace(external_id=shown_id(row.external_id)) for row in rows if row.id
    ]
    return Periods(periods, rows[0][0], paging, known_since)
