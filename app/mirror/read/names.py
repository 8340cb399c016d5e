"""Whom an external id means: a mirrored resource, or a deleted one whose name history still knows.

An erased record is never found, since its tombstone has no id. A share reaches no tombstone.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from app.core.clock import now
from app.core.database import sql
from app.core.paging import Paged, Paging
from app.mirror.read.groups.steps import IS_INACTIVE
from app.records.member_types import BOTH, MEMBER_TYPES, types_of
from app.records.record import GROUP, USER

# A connector's id, a resource type and an external id.
_Identity = tuple[UUID, str, str]

# LIMIT and OFFSET force an index probe for each id, whatever the planner's statistics say.
_HOLDERS = f"""
SELECT wanted.*, found.*
FROM unnest(%(connectors)b::uuid[], %(types)b::text[], %(ids)b::text[])
     AS wanted(connector_id, resource_type, external_id), LATERAL (
    (SELECT id, display_name, CASE WHEN stale_since IS NOT NULL THEN 'staled' END,
            {IS_INACTIVE},
            created_at, NULL::timestamptz AS deleted_at
     FROM connector_resource
     WHERE connector_id = wanted.connector_id AND resource_type = wanted.resource_type
       AND external_id = wanted.external_id
     LIMIT 1)
    UNION ALL
    SELECT gone.resource_id, last.display_name, last.action, false,
           (SELECT created_at FROM former_version WHERE resource_id = gone.resource_id LIMIT 1),
           gone.deleted_at
    FROM collection, LATERAL (
        SELECT resource_id, seq, deleted_at FROM resource_tombstone
        WHERE external_id = wanted.external_id AND collection_id = collection.id
        OFFSET 0
    ) gone, LATERAL (
        SELECT display_name, action FROM resource_history
        WHERE collection_id = collection.id AND seq = gone.seq
        LIMIT 1
    ) last
    WHERE connector_id = wanted.connector_id AND resource_type = wanted.resource_type
) found
ORDER BY found.deleted_at NULLS LAST
"""


class Named(NamedTuple):
    resource_type: str
    external_id: str
    id: UUID
    display_name: str
    # `staled`, `deleted` or `purged`; None while it is live.
    fate: str | None
    is_inactive: bool
    # The first is unknown for one that was deleted before the past began.
    created_at: datetime | None
    deleted_at: datetime | None


class Listed(NamedTuple):
    external_id: str
    # Empty for an id that was never mirrored. Two if it is listed as a user and as a group.
    resources: list[Named]


class IdList(NamedTuple):
    """Some of a resource's `members` or `groups`, of which one page is to be named."""

    connector_id: UUID
    lister_type: str
    ids: Sequence[str]
    # The lister's attribute `memberTypes`, as it was when it listed them.
    member_types: Any
    paging: Paging
    # An upstream may give a deleted resource's id to another, so it matters when they were listed.
    at: datetime
    have_left: bool = False


def name_lists(lists: Sequence[IdList]) -> list[Paged[Listed]]:
    """In one query, which asks only for the ids on each list's page."""
    meanings = [_meanings(one) for one in lists]
    holders = _holders(
        (one.connector_id, resource_type, external_id)
        for one, page in zip(lists, meanings, strict=True)
        for external_id, choices in page
        for types in choices
        for resource_type in types
    )

    def listed(one: IdList, external_id: str, choices: list[tuple[str, ...]]) -> Listed:
        candidates = (
            [held for name in types for held in holders[one.connector_id, name, external_id]]
            for types in choices
        )
        return Listed(external_id, [_meant(c, one.at, one.have_left) for c in candidates if c])

    return [
        Paged([listed(one, *meaning) for meaning in page], len(one.ids), one.paging)
        for one, page in zip(lists, meanings, strict=True)
    ]


def name_ids(connector_id: UUID, wanted: Iterable[tuple[str, str]]) -> dict[tuple[str, str], Named]:
    """Whom each resource type and external id means now, in one query. Leaves out the unknown."""
    holders = _holders((connector_id, *one) for one in wanted)
    return {key[1:]: _meant(found, now(), have_left=False) for key, found in holders.items()}


def _meanings(one: IdList) -> list[tuple[str, list[tuple[str, ...]]]]:
    """For each id on the page, and each resource that it names, the types that one may be of."""
    page = one.ids[one.paging.offset : one.paging.offset + one.paging.page_size]
    if one.lister_type == USER:
        return [(external_id, [(GROUP,)]) for external_id in page]
    stated = types_of(set(page), {MEMBER_TYPES: one.member_types})
    choices: dict[str | None, list[tuple[str, ...]]] = {
        None: [(USER, GROUP)],
        USER: [(USER,)],
        GROUP: [(GROUP,)],
        BOTH: [(USER,), (GROUP,)],
    }
    return [(external_id, choices[stated[external_id]]) for external_id in page]


def _holders(identities: Iterable[_Identity]) -> defaultdict[_Identity, list[Named]]:
    """Every resource that has had each identity, oldest first."""
    found: defaultdict[_Identity, list[Named]] = defaultdict(list)
    # The tombstones of erased records have the empty id.
    wanted = {identity for identity in identities if identity[2]}
    names = ("connectors", "types", "ids")
    columns = {name: [identity[n] for identity in wanted] for n, name in enumerate(names)}
    for row in sql(_HOLDERS, columns):
        found[row[0], row[1], row[2]].append(Named(*row[1:]))
    return found


def _meant(candidates: Sequence[Named], at: datetime, have_left: bool) -> Named:
    """The first that had the id at that time.

    If none did, a list drops an id after its resource has gone, and gains one before it comes.
    """
    for one in candidates:
        if (one.created_at or at) <= at <= (one.deleted_at or at):
            return one
    gone = sorted((one for one in candidates if one.deleted_at), key=lambda c: c.deleted_at or at)
    coming = [one for one in candidates if not one.deleted_at]
    return gone[-1] if gone and (have_left or not coming) else coming[0]
