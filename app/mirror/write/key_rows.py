"""Keeps the table of keys equal to what the profiles say, writing only the difference."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import sql
from app.mirror.models import ADDRESS, HIDDEN, MANAGER, MANAGER_ID, STATUS, USER_ID, Collection
from app.mirror.read.queries.finding import user_key
from app.mirror.read.search_text import standard_fields
from app.mirror.write.stored import identity_of
from app.records.profiles.mapping import LONGEST_STATUS
from app.records.profiles.values import fits_a_key, folded
from app.records.record import Key, Record
from syncstead_client.access import MEMBERSHIP, PROFILE
from syncstead_client.entities import user_id_of

# Twice what a mapping can list.
MOST_STATUSES = 800
_LONGEST_ADVICE = 500


_LOAD = """
SELECT wanted.id, k.* FROM unnest(%(ids)b::uuid[]) wanted(id), LATERAL (
    SELECT field, value, as_written FROM resource_key WHERE resource_id = wanted.id OFFSET 0
) k
"""
_INSERT = """
INSERT INTO resource_key (resource_id, field, value, as_written, workspace_id, collection_id)
SELECT unnest(%(ids)b::uuid[]), unnest(%(fields)b::text[]), unnest(%(values)b::text[]),
       unnest(%(as_written)b::text[]), %(workspace)s, %(collection)s
"""
_DELETE = """
DELETE FROM resource_key WHERE ctid = ANY(ARRAY(
    SELECT found.ctid
    FROM unnest(%(ids)b::uuid[], %(fields)b::text[], %(values)b::text[]) gone(id, field, value),
    LATERAL (
        SELECT ctid FROM resource_key k
        WHERE k.resource_id = gone.id AND k.field = gone.field AND k.value = gone.value LIMIT 1
    ) found
))
"""
_NEXT_STATUS = f"""
SELECT value, as_written FROM resource_key
WHERE collection_id = %(collection)s AND field = '{STATUS}' AND value > {{after}}
ORDER BY value LIMIT 1
"""
# Jumps from one value to the next in the index, so the number of users does not matter.
_STATUSES = f"""
WITH RECURSIVE found AS (
    ({_NEXT_STATUS.format(after="''")})
    UNION ALL
    SELECT next.* FROM found, LATERAL ({_NEXT_STATUS.format(after="found.value")}) next
)
SELECT * FROM found LIMIT {MOST_STATUSES}
"""
_HIDDEN = f"""
SELECT r.external_id, r.display_name, k.as_written FROM resource_key k, LATERAL (
    SELECT external_id, display_name FROM connector_resource WHERE id = k.resource_id LIMIT 1
) r
WHERE k.collection_id = %(collection)s AND k.field = '{HIDDEN}'
"""


class HiddenMembers(NamedTuple):
    external_id: str
    name: str
    advice: str


def keys_of(resource_type: str, record: Record, is_live: bool) -> list[Key]:
    profile = record.profile
    keys = [*profile.known_as, *address_keys(resource_type, record.email, profile.fields)]
    if manager_id := profile.fields.get(MANAGER_ID):
        keys += id_keys(str(manager_id))
    if (named := profile.manager_named) and fits_a_key(value := folded(named)):
        keys.append(Key(MANAGER, value, named))
    if is_live and profile.status:
        status = profile.status[:LONGEST_STATUS]
        keys += [Key(STATUS, value, status)] if fits_a_key(value := folded(status)) else []
    if is_live and profile.hidden_members:
        keys.append(Key(HIDDEN, "members", profile.hidden_members[:_LONGEST_ADVICE]))
    if resource_type in (MEMBERSHIP, PROFILE):
        keys.append(Key(USER_ID, user_key(user_id_of(record.as_json()))))
    return keys


def id_keys(manager_id: str | None) -> list[Key]:
    return [Key(MANAGER_ID, manager_id)] if manager_id and fits_a_key(manager_id) else []


def address_keys(resource_type: str, email: str | None, profile: Mapping[str, Any]) -> set[Key]:
    addresses = {email, *standard_fields(resource_type, profile).get("emails", ())}
    values = (folded(address.lower()) for address in addresses if address)
    return {Key(ADDRESS, value) for value in values if fits_a_key(value)}


def load_keys(resource_ids: Sequence[UUID]) -> dict[UUID, set[Key]]:
    found: dict[UUID, set[Key]] = {resource_id: set() for resource_id in resource_ids}
    for resource_id, *key in sql(_LOAD, {"ids": list(found)}) if found else ():
        found[resource_id].add(Key(*key))
    return found


def statuses_held(collection: Collection) -> Mapping[str, str]:
    """What the mapping for `active` finds in live resources: a spelling, by its folded value."""
    return {row.value: row.as_written for row in sql(_STATUSES, identity_of(collection))}


def hidden_members_in(collection: Collection) -> list[HiddenMembers]:
    """The live groups or roles whose members the upstream hides."""
    return [HiddenMembers(*row) for row in sql(_HIDDEN, identity_of(collection))]


class KeyChanges:
    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        # Resource ids and their keys, side by side.
        self._added: tuple[list[str], list[Key]] = ([], [])
        self._removed: tuple[list[str], list[Key]] = ([], [])

    def add(self, resource_id: UUID | str, keys: Sequence[Key] | set[Key]) -> None:
        self._added[0].extend([str(resource_id)] * len(keys))
        self._added[1].extend(keys)

    def remove(self, resource_id: UUID, keys: Sequence[Key] | set[Key]) -> None:
        self._removed[0].extend([str(resource_id)] * len(keys))
        self._removed[1].extend(keys)

    def write(self) -> list[Key]:
        """Returns the keys that came or went."""
        for statement, (ids, keys) in ((_DELETE, self._removed), (_INSERT, self._added)):
            if keys:
                fields, values, written = map(list, zip(*keys, strict=True))
                columns = {"ids": ids, "fields": fields, "values": values}
                sql(statement, identity_of(self._collection) | columns | {"as_written": written})
        return [*self._removed[1], *self._added[1]]
