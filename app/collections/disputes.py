"""The warning that a connector's files of users and of groups disagree about who is a member."""

from app.collections.columns import kept_columns
from app.collections.warnings import SyncWarning, examples, replace_warnings
from app.core.text import counted
from app.mirror.collections import find_collection, try_to_lock_collection
from app.mirror.models import Collection
from app.mirror.write.disputed_memberships import count_disputed
from app.records.record import GROUP, USER


def check_disputes(changed: Collection) -> None:
    """Raises or ends the groups' warning, by what the mirror holds now.

    Waiting for the groups' lock while holding the users' could deadlock. So a busy collection is
    left to its own writer, who checks too.
    """
    if changed.resource_type not in (USER, GROUP):
        return
    users, groups = (find_collection(changed.connector_id, name) for name in (USER, GROUP))
    if not users or not groups:
        return
    may_change = kept_columns(users.id).mapping.groups or "disputed_memberships" in groups.warnings
    if may_change and (locked := try_to_lock_collection(groups.id)):
        disputed = count_disputed(locked)
        found = [_in_words(disputed)] if disputed else []
        replace_warnings(locked, ["disputed_memberships"], found, complete=True)


def _in_words(disputed: dict[str, int]) -> SyncWarning:
    count, where = sum(disputed.values()), examples([*disputed], len(disputed))
    message = (
        "The files of users and of groups disagree about "
        f"{counted(count, 'membership', 'memberships')}, in {where}. The groups' members count, "
        "and the users' groups do not. Upload the file that is out of date, or leave the "
        "memberships out of one of them."
    )
    return SyncWarning("disputed_memberships", message, count)
