"""Keeps the membership table equal to what groups and users list, writing only the difference.

A row that goes is kept as a former membership, for the past.
"""

from collections.abc import Mapping, Set
from typing import Any

from app.core.database import sql
from app.mirror.models import Collection
from app.records.member_types import MEMBER_TYPES, types_of
from app.records.record import GROUP, USER, listed_ids

_STATING_ATTRIBUTE = {GROUP: "members", USER: "groups"}
# psycopg takes several hundred bytes for each entry that it sends.
_AT_ONCE = 20_000

# A resource's external id, an id in its `members` or `groups`, and that member's type if known.
_Entry = tuple[str, str, str | None]

_COLUMNS = """
group_id, member_id, member_type, connector_id, stated_by_group, workspace_id, collection_id,
since_seq
"""

_INSERT = f"""
INSERT INTO membership ({_COLUMNS})
SELECT unnest(%(groups)b::text[]), unnest(%(members)b::text[]), unnest(%(types)b::text[]),
       %(connector)s, %(by_group)s, %(workspace)s, %(collection)s, %(position)s
"""

_DELETE = f"""
WITH removed AS (
    DELETE FROM membership WHERE ctid = ANY(ARRAY(
        SELECT found.ctid
        FROM unnest(%(groups)b::text[], %(members)b::text[]) AS gone(group_id, member_id), LATERAL (
            SELECT ctid FROM membership m
            WHERE m.group_id = gone.group_id AND m.member_id = gone.member_id
              AND m.connector_id = %(connector)s AND m.stated_by_group = %(by_group)s
            LIMIT 1
        ) found
    ))
    RETURNING {_COLUMNS}
)
INSERT INTO former_membership ({_COLUMNS}, until_seq) SELECT *, %(position)s FROM removed
"""


def lists_members(attributes: Mapping[str, Any]) -> bool:
    return isinstance(attributes.get("members"), list)


class MembershipChanges:
    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._attribute = _STATING_ATTRIBUTE.get(collection.resource_type)
        self._added: list[_Entry] = []
        self._removed: list[_Entry] = []

    def note(self, external_id: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        name = self._attribute
        if name is None or all(old.get(key) == new.get(key) for key in (name, MEMBER_TYPES)):
            return
        before, after = self._typed(old, name), self._typed(new, name)
        self._added += [(external_id, *member) for member in sorted(after - before)]
        self._removed += [(external_id, *member) for member in before - after]

    def write(self, position: int) -> bool:
        """At the last position of the batch. Returns whether there was anything to write."""
        for statement, entries in ((_DELETE, self._removed), (_INSERT, self._added)):
            for start in range(0, len(entries), _AT_ONCE):
                some = entries[start : start + _AT_ONCE]
                sql(statement, self._parameters(some) | {"position": position})
        return bool(self._added or self._removed)

    def _typed(self, attributes: Mapping[str, Any], name: str) -> Set[tuple[str, str | None]]:
        is_group = self._collection.resource_type == GROUP
        return types_of(listed_ids(attributes, name), attributes if is_group else {}).items()

    def _parameters(self, entries: list[_Entry]) -> dict[str, Any]:
        listers, listed, types = (list(column) for column in zip(*entries, strict=True))
        by_group = self._collection.resource_type == GROUP
        return {
            "groups": listers if by_group else listed,
            "members": listed if by_group else listers,
            "types": types,
            "by_group": by_group,
            "connector": self._collection.connector_id,
            "workspace": self._collection.workspace_id,
            "collection": self._collection.id,
        }
