"""Who is in a group, by the server's rules.

A stale resource is in no group and has no members. A group's own `members` list counts if it has
one; otherwise its users' `groups` lists do. An id names a user if there is one, else a group.
"""

from syncstead_client.store import Store

_IS_STALE = "SELECT stale FROM record WHERE copy = ? AND external_id = ?"

_GROUPS_OF = """
SELECT g.external_id FROM link CROSS JOIN record g ON g.copy = ? AND g.external_id = link.lister
WHERE link.copy = g.copy AND link.listed = ? AND NOT g.stale
UNION
SELECT g.external_id FROM link CROSS JOIN record g ON g.copy = ? AND g.external_id = link.listed
WHERE link.copy = ? AND link.lister = ? AND NOT g.stale AND NOT g.lists_members
"""


def is_member(
    store: Store, connector: str | None, member_id: str, group_id: str, transitive: bool
) -> bool:
    with store.reading():
        copies = store.copies()
        slug = connector or _sole_connector_with_groups(list(copies))
        users, groups = (copies.get(f"{slug}.{kind}") for kind in ("user", "group"))
        if not (groups and groups.served) or (users and not users.served):
            return False
        directory = _Directory(store, users.id if users else None, groups.id)
        return member_id != group_id and group_id in directory.groups_of(member_id, transitive)


def _sole_connector_with_groups(aggregates: list[str]) -> str | None:
    slugs = sorted(name.partition(".")[0] for name in aggregates if name.endswith(".group"))
    if len(slugs) > 1:
        raise ValueError(f"Name the connector: {' and '.join(slugs)} each have groups.")
    return slugs[0] if slugs else None


class _Directory:
    def __init__(self, store: Store, users: int | None, groups: int) -> None:
        self._store = store
        self._users = users
        self._groups = groups

    def groups_of(self, member_id: str, transitive: bool) -> set[str]:
        found = self._direct_groups(member_id) if self._is_live(member_id) else set()
        pending = list(found) if transitive else []
        while pending:
            nested = pending.pop()
            if not self._store.rows(_IS_STALE, self._users, nested):
                further = self._direct_groups(nested) - found
                found |= further
                pending += further
        return found

    def _is_live(self, member_id: str) -> bool:
        for copy in (self._users, self._groups):
            if rows := self._store.rows(_IS_STALE, copy, member_id):
                return not rows[0][0]
        # A replica that keeps no users can only take the groups' word.
        return self._users is None

    def _direct_groups(self, member_id: str) -> set[str]:
        parameters = (self._groups, member_id, self._groups, self._users, member_id)
        return {group_id for (group_id,) in self._store.rows(_GROUPS_OF, *parameters)}
