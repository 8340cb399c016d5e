"""Finds a manager whom the upstream names by DN, address, employee number or user name.

The link is made when the report is written, and again whenever somebody gains or loses that name.
It outlasts a rename, since many directories leave the old name in the reports' records.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import sql
from app.mirror.models import MANAGER, MANAGER_ID, Collection
from app.mirror.write.stored import BY_EXTERNAL_ID, identity_of
from app.records.profiles.profiler import may_be_an_id
from app.records.profiles.standard import MANAGER_KEYS
from app.records.profiles.values import folded


class Link(NamedTuple):
    named: str
    # Whom that name stood for until now.
    previous_id: str | None = None


class Report(NamedTuple):
    id: UUID
    external_id: str
    display_name: str
    email: str | None
    profile: dict[str, Any]
    named: str


# A name that so many share is a placeholder, and stands for nobody.
_MOST_HOLDERS = 20

_EXISTING = "SELECT found.* FROM" + BY_EXTERNAL_ID.format(columns="external_id")
_HOLDERS = f"""
SELECT wanted.value, r.is_stale, r.is_inactive, key.rank, r.external_id
FROM unnest(%(values)b::text[]) wanted(value),
     unnest(%(fields)b::text[]) WITH ORDINALITY key(field, rank), LATERAL (
    SELECT resource_id FROM resource_key
    WHERE collection_id = %(collection)s AND field = key.field AND value = wanted.value
    LIMIT {_MOST_HOLDERS}
) k, LATERAL (
    SELECT external_id, stale_since IS NOT NULL AS is_stale,
           coalesce(profile ->> 'active' = 'false', false) AS is_inactive
    FROM connector_resource WHERE id = k.resource_id LIMIT 1
) r
"""
_ANY_REPORT = f"""
SELECT value FROM resource_key WHERE collection_id = %(collection)s AND field = '{MANAGER}'
ORDER BY value LIMIT 1
"""
_REPORTS = f"""
SELECT r.*, named.as_written FROM (
    SELECT DISTINCT k.resource_id
    FROM unnest(%(fields)b::text[], %(values)b::text[]) wanted(field, value), LATERAL (
        SELECT resource_id FROM resource_key
        WHERE collection_id = %(collection)s AND field = wanted.field AND value = wanted.value
        OFFSET 0
    ) k
) found, LATERAL (
    SELECT as_written FROM resource_key
    WHERE resource_id = found.resource_id AND field = '{MANAGER}' LIMIT 1
) named, LATERAL (
    SELECT id, external_id, display_name, email, profile FROM connector_resource
    WHERE id = found.resource_id LIMIT 1
) r
ORDER BY r.external_id
"""


def resolve(collection: Collection, links: Iterable[Link]) -> dict[Link, str | None]:
    """The `managerId` for each link."""
    if not (wanted := set(links)):
        return {}
    identity, values = identity_of(collection), {link: folded(link.named) for link in wanted}
    ids = list({text for link in wanted for text in link if text})
    existing = set(sql(_EXISTING, identity | {"external_ids": ids}).scalars())
    holders = defaultdict(list)
    names = {"values": list(set(values.values())), "fields": list(MANAGER_KEYS)}
    for value, *rank, external_id in sql(_HOLDERS, identity | names):
        holders[value].append((rank, external_id))
    return {link: _choose(link, existing, holders[values[link]]) for link in wanted}


def has_named_managers(collection: Collection) -> bool:
    return sql(_ANY_REPORT, identity_of(collection)).first() is not None


def relinked_reports(
    collection: Collection, names: Iterable[str], deleted_ids: Iterable[str]
) -> list[tuple[Report, str | None]]:
    """Those whose `managerId` changes now that these folded names have changed hands."""
    keys = [*((MANAGER, name) for name in names), *((MANAGER_ID, id_) for id_ in deleted_ids)]
    columns = {"fields": [field for field, _ in keys], "values": [value for _, value in keys]}
    reports = [Report(*row) for row in sql(_REPORTS, identity_of(collection) | columns)]
    links = [Link(report.named, report.profile[MANAGER_ID]) for report in reports]
    found = resolve(collection, links)
    return [
        (report, found[link])
        for report, link in zip(reports, links, strict=True)
        if found[link] != link.previous_id
    ]


def _choose(link: Link, existing: set[str], holders: Sequence[tuple[Any, str]]) -> str | None:
    """The live come before the stale, and the active before the inactive. A tie is no answer."""
    if link.named in existing:
        return link.named
    if holders:
        best_rank = min(rank for rank, _ in holders)
        best = {external_id for rank, external_id in holders if rank == best_rank}
        if len(best) == 1:
            return best.pop()
        return link.previous_id if link.previous_id in best else None
    if link.previous_id in existing:
        return link.previous_id
    return link.named if may_be_an_id(link.named) else None
