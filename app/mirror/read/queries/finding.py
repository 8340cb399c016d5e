"""Exact look-ups by address, name or `userId`. Each is one index probe, whatever the size."""

from collections.abc import Container, Sequence
from typing import NamedTuple
from uuid import UUID

from app.core.database import sql
from app.mirror.models import ADDRESS, USER_ID, Collection
from app.mirror.read.search_text import sort_key
from app.records.attribute_paths import Path
from app.records.profiles.values import folded

EMAIL, EMAILS = ("email",), ("profile", "emails")

# A key is folded further than an address may be, and does not say which field it is from.
_HOLDERS = f"""
SELECT k.resource_id::text, wanted.given, s.stale
FROM unnest(%(collections)b::uuid[]) c(id),
     unnest(%(given)b::text[], %(keys)b::text[], %(lowered)b::text[]) wanted(given, key, address),
LATERAL (
    SELECT resource_id FROM resource_key
    WHERE collection_id = c.id AND field = '{ADDRESS}' AND value = wanted.key OFFSET 0
) k, LATERAL (
    SELECT stale, facts FROM resource_search WHERE resource_id = k.resource_id LIMIT 1
) s
WHERE (%(in_emails)s AND s.facts -> 'emails' ? wanted.address)
   OR (%(in_email)s AND btrim(s.facts ->> 'email') = wanted.address)
"""

_LIVE_BY_NAME = """
SELECT r.id::text FROM (
    SELECT resource_id FROM resource_search
    WHERE collection_id = %(collection)s AND sort_key = %(key)s AND NOT stale OFFSET 0
) s, LATERAL (SELECT id, display_name FROM connector_resource WHERE id = s.resource_id LIMIT 1) r
WHERE r.display_name = %(name)s
"""

_OF_USER = f"""
SELECT r.seq FROM (
    SELECT resource_id FROM resource_key
    WHERE collection_id = %(collection)s AND field = '{USER_ID}' AND value = %(key)s OFFSET 0
) k, LATERAL (SELECT seq FROM connector_resource WHERE id = k.resource_id LIMIT 1) r
"""
_USER_KEY_CHARACTERS = 100


class Holder(NamedTuple):
    id: str
    # The address that found it, as it was given.
    given: str
    is_stale: bool


def holders_of(
    collection_ids: Sequence[UUID], addresses: Sequence[str], fields: Container[Path]
) -> list[Holder]:
    """`fields` says whether `EMAIL` counts, and whether `EMAILS` do."""
    lowered = [address.strip().lower() for address in addresses]
    parameters = {
        "collections": list(collection_ids),
        "given": list(addresses),
        "keys": [folded(address) for address in lowered],
        "lowered": lowered,
        "in_email": EMAIL in fields,
        "in_emails": EMAILS in fields,
    }
    return [Holder(*row) for row in sql(_HOLDERS, parameters)]


def live_by_name(collection: Collection, name: str) -> list[str]:
    parameters = {"collection": collection.id, "key": sort_key(name), "name": name}
    return list(sql(_LIVE_BY_NAME, parameters).scalars())


def user_key(user_id: str | None) -> str:
    """Cut to fit the index, so whoever finds a record by it must still compare the whole id."""
    return (user_id or "")[:_USER_KEY_CHARACTERS]


def positions_of_user(collection: Collection, user_id: str | None) -> list[int]:
    """Of the memberships or profiles that may be this user's. None finds those that name none."""
    return list(sql(_OF_USER, {"collection": collection.id, "key": user_key(user_id)}).scalars())
