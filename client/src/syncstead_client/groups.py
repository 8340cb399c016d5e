"""Who is in a group, by the server's rules.

A stale resource is in no group and has no members. A group's own `members` list counts if it has
one; otherwise its users' `groups` lists do. An id in `members` is of the type that `memberTypes`
gives it. Without one, it names a user if there is one, else a group.
"""

import json
from typing import Any

from syncstead_client.entities import as_id
from syncstead_client.errors import ActiveUnknown, MembersUnknown
from syncstead_client.store import Store

_IS_STALE = "SELECT stale FROM record WHERE copy = ? AND external_id = ?"

_LISTED_BY = """
SELECT g.external_id, CASE WHEN instr(g.entity, '"memberTypes"') THEN g.entity END
FROM link CROSS JOIN record g ON g.copy = ? AND g.external_id = link.lister
WHERE link.copy = g.copy AND link.listed = ? AND NOT g.stale
"""

_ANY_WITHOUT_LIST = """
SELECT 1 FROM record WHERE copy = (SELECT id FROM copy WHERE aggregate = ? AND served)
  AND NOT stale AND NOT lists_members LIMIT 1
"""

_CLAIMED_BY = """
SELECT g.external_id FROM link CROSS JOIN record g ON g.copy = ? AND g.external_id = link.listed
WHERE link.copy = ? AND link.lister = ? AND NOT g.stale AND NOT g.lists_members
"""


def is_member(
    store: Store,
    connector: str | None,
    member_id: str,
    group_id: str,
    transitive: bool,
    include_inactive: bool,
) -> bool:
    with store.reading():
        copies = store.copies()
        slug = connector or _sole_connector_with_groups(list(copies))
        users, groups = (copies.get(f"{slug}.{kind}") for kind in ("user", "group"))
        if not (groups and groups.served) or (users and not users.served):
            return False
        directory = _Directory(store, users.id if users else None, groups.id)
        if group_id not in directory.groups_of(member_id, transitive):
            _require_whole_lists(store, f"{slug}", member_id, group_id)
            return False
        return include_inactive or not _is_inactive(store, f"{slug}.user", member_id)


def _require_whole_lists(store: Store, slug: str, member_id: str, group_id: str) -> None:
    """A user's own `groups` matter only if some group has no list of members."""
    withheld = _withheld_of(store, f"{slug}.group", group_id)
    if not withheld and (of_user := _withheld_of(store, f"{slug}.user", member_id)):
        withheld = of_user if store.rows(_ANY_WITHOUT_LIST, f"{slug}.group") else []
    if withheld:
        raise MembersUnknown(
            f"The replica cannot tell whether {member_id} is in {group_id}. Use a token whose"
            f" fields include {withheld[0]}."
        )


def _withheld_of(store: Store, aggregate: str, external_id: str) -> list[str]:
    """The text is searched first, which saves parsing a large group."""
    may_have_it = "external_id = ? AND NOT stale AND instr(entity, '\"withheld\"')"
    found = store.entities(aggregate, may_have_it, external_id)
    return [name for entity in found for name in entity.get("withheld", ())]


def _is_inactive(store: Store, users: str, member_id: str) -> bool:
    question = f"The replica cannot tell whether {member_id} is inactive"
    if users not in store.copies():
        raise ActiveUnknown(f"{question}: it does not follow {users}.")
    found = store.entities(users, "external_id = ?", member_id)
    # A member that is no user is a nested group.
    if not found:
        return False
    profile = found[0].get("profile") or {}
    if "active" not in profile:
        raise ActiveUnknown(
            f"{question}: its copy of {users} lacks profile.active. Use a token whose fields"
            " include that, and pull from a server that has profiles."
        )
    return profile["active"] is False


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
        """Of the user with that id if there is one, else of the group."""
        if not self._is_live(member_id):
            return set()
        is_group = not self._has(self._users, member_id) and self._has(self._groups, member_id)
        # Without the users, a group's id may be a user's too, who must not pass for that group.
        kind = "group" if is_group and self._users is not None else "user"
        found = self._listing(member_id, kind)
        found |= self._claimed_by(member_id)
        pending = list(found) if transitive else []
        while pending:
            further = self._listing(pending.pop(), "group") - found
            found |= further
            pending += further
        return found - {member_id} if is_group else found

    def _has(self, copy: int | None, external_id: str) -> bool:
        return bool(self._store.rows(_IS_STALE, copy, external_id))

    def _is_live(self, member_id: str) -> bool:
        for copy in (self._users, self._groups):
            if rows := self._store.rows(_IS_STALE, copy, member_id):
                return not rows[0][0]
        # A replica that keeps no users can only take the groups' word.
        return self._users is None

    def _listing(self, member_id: str, kind: str) -> set[str]:
        """The groups whose `members` has that id as a user, or as a group."""
        unless_said = {"user"} if self._has(self._users, member_id) else {"user", "group"}
        rows = self._store.rows(_LISTED_BY, self._groups, member_id)
        return {id_ for id_, entity in rows if kind in (_kinds(member_id, entity) or unless_said)}

    def _claimed_by(self, user_id: str) -> set[str]:
        rows = self._store.rows(_CLAIMED_BY, self._groups, self._users, user_id)
        return {group_id for (group_id,) in rows}


def _kinds(member_id: str, group: str | None) -> set[str]:
    """What the group's `memberTypes` says that this member is."""
    types = json.loads(group)["attributes"].get("memberTypes") if group else None
    if not isinstance(types, dict):
        return set()
    named = {kind for kind in ("user", "group") if member_id in _ids(types.get(kind))}
    return named or {kind for kind in ("user", "group") if types.get("others") == kind}


def _ids(listed: Any) -> list[str | None]:
    return [as_id(item) for item in listed] if isinstance(listed, list) else []
