"""Keeps the membership table equal to what groups and users list, writing only the difference."""

from collections.abc import Mapping
from typing import Any

from app.core.database import sql
from app.mirror.models import Collection
from app.records.record import GROUP, USER, listed_ids

_STATING_ATTRIBUTE = {GROUP: "members", USER: "groups"}

_INSERT = """
INSERT INTO membership (
    group_id, member_id, connector_id, stated_by_group, workspace_id, collection_id
)
SELECT unnest(%(groups)b::text[]), unnest(%(members)b::text[]),
       %(connector)s, %(by_group)s, %(workspace)s, %(collection)s
"""

_DELETE = """
DELETE FROM membership WHERE ctid = ANY(ARRAY(
    SELECT found.ctid
    FROM unnest(%(groups)b::text[], %(members)b::text[]) AS gone(group_id, member_id), LATERAL (
        SELECT ctid FROM membership m
        WHERE m.group_id = gone.group_id AND m.member_id = gone.member_id
          AND m.connector_id = %(connector)s AND m.stated_by_group = %(by_group)s
        LIMIT 1
    ) found
))
"""


def lists_members(attributes: Mapping[str, Any]) -> bool:
    return isinstance(attributes.get("members"), list)


class MembershipChanges:
    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._attribute = _STATING_ATTRIBUTE.get(collection.resource_type)
        # Pairs of a resource's external id and an id in its `members` or `groups`.
        self._added: list[tuple[str, str]] = []
        self._removed: list[tuple[str, str]] = []

    def note(self, external_id: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        if self._attribute is None or old.get(self._attribute) == new.get(self._attribute):
            return
        before, after = listed_ids(old, self._attribute), listed_ids(new, self._attribute)
        self._added += [(external_id, other) for other in sorted(after - before)]
        self._removed += [(external_id, other) for other in before - after]

    def write(self) -> bool:
        """Returns whether there was anything to write."""
        for statement, pairs in ((_DELETE, self._removed), (_INSERT, self._added)):
            if pairs:
                sql(statement, self._parameters(pairs))
        return bool(self._added or self._removed)

    def _parameters(self, pairs: list[tuple[str, str]]) -> dict[str, Any]:
        listers, listed = (list(column) for column in zip(*pairs, strict=True))
        by_group = self._collection.resource_type == GROUP
        return {
            "groups": listers if by_group else listed,
            "members": listed if by_group else listers,
            "by_group": by_group,
            "connector": self._collection.connector_id,
            "workspace": self._collection.workspace_id,
            "collection": self._collection.id,
        }
