"""The changes that say who joined or left a group.

A group's direct members are those in its own `members` list if it has one, and otherwise the users
whose `groups` claim it. So an upstream that states both gives one change, and a claim that does not
count gives none. Whether the two are live is told by their own changes.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple
from uuid import UUID

from app.core.database import sql
from app.mirror.log.batches import NewChange
from app.mirror.log.change_types import ADDED, REMOVED
from app.mirror.models import Collection
from app.mirror.write.membership_rows import lists_members
from app.mirror.write.stored import BY_EXTERNAL_ID
from app.records.member_types import BOTH, MEMBER_TYPES, types_of
from app.records.record import GROUP, USER, listed_ids

# None where the resource does not exist.
_Attributes = Mapping[str, Any] | None
# The type of each member, by external id.
_Members = Mapping[str, str | None]

# Users and groups have separate locks, and each side's changes depend on what the other has stored.
# Writers of claims share this one. A group that begins or ceases to heed claims takes it alone.
_CLAIMS_LOCK = "hashtextextended('syncstead claims ' || %(connector)s, 0)"
_FIND = "SELECT found.* FROM" + BY_EXTERNAL_ID.format(
    columns="collection_id, id, external_id, display_name, lists_members"
)
_CLAIMS = """
SELECT wanted.id, m.member_id FROM unnest(%(ids)b::text[]) AS wanted(id), LATERAL (
    SELECT member_id FROM membership
    WHERE group_id = wanted.id AND connector_id = %(connector)s AND NOT stated_by_group OFFSET 0
) m
"""


class _Group(NamedTuple):
    collection_id: UUID
    id: UUID
    external_id: str
    display_name: str


class MembershipNews:
    """Call `note` for each resource that is written, and `changes` at the end."""

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._changes: list[NewChange] = []
        # Groups that begin or cease to heed claims, each with its attributes before and after.
        self._turning: list[tuple[_Group, _Attributes, _Attributes]] = []
        # By a group's external id: the type of each change, and the user.
        self._claims: defaultdict[str, list[tuple[str, str]]] = defaultdict(list)

    def note(
        self, resource_id: UUID, external_id: str, name: str, old: _Attributes, new: _Attributes
    ) -> None:
        if self._collection.resource_type == USER:
            before, after = (listed_ids(side or {}, "groups") for side in (old, new))
            for change_type, group_ids in ((REMOVED, before - after), (ADDED, after - before)):
                for group_id in group_ids:
                    self._claims[group_id].append((change_type, external_id))
        elif self._collection.resource_type == GROUP:
            group = _Group(self._collection.id, resource_id, external_id, name)
            if _heeds_claims(old) != _heeds_claims(new):
                self._turning.append((group, old, new))
            elif any((old or {}).get(k) != (new or {}).get(k) for k in ("members", MEMBER_TYPES)):
                self._compare(group, _listed(old), _listed(new))

    def changes(self) -> list[NewChange]:
        if self._claims:
            self._tell_of_claims()
        if self._turning:
            self._tell_of_turning_groups()
        return self._changes

    def _tell_of_claims(self) -> None:
        self._sql(f"SELECT pg_advisory_xact_lock_shared({_CLAIMS_LOCK})")
        for *group, has_own_list in self._find(GROUP, self._claims):
            for change_type, user_id in () if has_own_list else self._claims[group[2]]:
                self._add(change_type, _Group(*group), user_id, USER)

    def _tell_of_turning_groups(self) -> None:
        self._sql(f"SELECT pg_advisory_xact_lock({_CLAIMS_LOCK})")
        claims: defaultdict[str, dict[str, str | None]] = defaultdict(dict)
        ids = [group.external_id for group, _, _ in self._turning]
        for group_id, user_id in self._sql(_CLAIMS, ids=ids):
            claims[group_id][user_id] = USER
        for group, *sides in self._turning:
            claimed = claims[group.external_id]
            self._compare(group, *(claimed if _heeds_claims(s) else _listed(s) for s in sides))

    def _compare(self, group: _Group, before: _Members, after: _Members) -> None:
        # An id that only gains or loses its stated type may mean whom it meant before.
        retyped = [id_ for id_, stated in after.items() if before.get(id_, stated) != stated]
        meant = self._meant_without_a_type(retyped)
        were, are = _entries(before, meant), _entries(after, meant)
        for change_type, entries in ((REMOVED, were - are), (ADDED, are - were)):
            for member_id, member_type in sorted(entries):
                self._add(change_type, group, member_id, member_type or None)

    def _meant_without_a_type(self, ids: list[str]) -> dict[str, str]:
        meant = dict.fromkeys(ids, USER)
        for resource_type in (GROUP, USER) if ids else ():
            meant |= {row.external_id: resource_type for row in self._find(resource_type, ids)}
        return meant

    def _add(self, change_type: str, group: _Group, member_id: str, kind: str | None) -> None:
        self._changes.append(NewChange(change_type, *group, None, member_id, kind))

    def _find(self, resource_type: str, external_ids: Iterable[str]) -> list[Any]:
        return self._sql(_FIND, type=resource_type, external_ids=sorted(external_ids))

    def _sql(self, statement: str, **parameters: Any) -> list[Any]:
        return list(sql(statement, parameters | {"connector": self._collection.connector_id}))


def _heeds_claims(attributes: _Attributes) -> bool:
    return attributes is not None and not lists_members(attributes)


def _listed(attributes: _Attributes) -> _Members:
    return types_of(listed_ids(attributes, "members"), attributes) if attributes else {}


def _entries(members: _Members, meant: Mapping[str, str]) -> set[tuple[str, str]]:
    """Each id with one type, which is empty where it is not stated."""
    return {
        (member_id, one)
        for member_id, stated in members.items()
        for one in ((USER, GROUP) if stated == BOTH else (stated or meant.get(member_id, ""),))
    }
