from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from app.accounts import audit, members, users, workspaces
from app.core.database import workspace_scope
from app.core.errors import Conflict, Invalid, NotFound
from app.core.paging import Paging


def roles():
    return {m.user.email: m.role for m in members.list_members(Paging()).items}


def test_a_new_member_logs_in_with_the_password_that_was_shown(in_workspace):
    added = members.add_member(" Ada@Example.test ", "viewer")

    account = users.authenticate("ADA@example.test", added.password)

    assert [(place.slug, place.role) for place in account.workspaces] == [("default", "viewer")]
    assert users.authenticate("ada@example.test", "another password") is None
    assert users.authenticate("nobody\x00@example.test", added.password) is None


def test_adding_an_account_of_another_workspace_leaves_its_password_alone(in_workspace):
    with workspace_scope(workspaces.create_workspace("other")):
        members.create_user("ada@example.test", "admin", "her own password")

    added = members.add_member("ada@example.test", "viewer")

    assert added.password is None
    account = users.authenticate("ada@example.test", "her own password")
    assert [place.slug for place in account.workspaces] == ["other", "default"]


def test_an_account_made_by_another_workspaces_admin_needs_someone_to_vouch_for_it(
    workspace_id, in_workspace
):
    with workspace_scope(workspaces.create_workspace("other")):
        both = members.create_user("both@example.test", "admin").member.user_id
        for name in ("ada", "bo", "cy"):
            members.add_member(f"{name}@example.test", "viewer")
    members.create_user("both@example.test", "admin")

    with pytest.raises(Conflict, match="may know its password"):
        members.add_member("ada@example.test", "admin")
    assert "ada@example.test" not in roles()

    users.reset_password("ada@example.test")
    members.add_member("ada@example.test", "admin")
    members.create_user("bo@example.test", "admin")
    with workspace_scope(workspace_id, both):
        members.add_member("cy@example.test", "admin")
    assert len(roles()) == 4


@pytest.mark.parametrize(
    ("email", "role", "password", "field"),
    [
        ("no address", "admin", None, "email"),
        ("a\x00@example.test", "admin", None, "email"),
        ("ada@example.test", "owner", None, "role"),
        ("ada@example.test", "admin", "", "password"),
    ],
)
def test_a_bad_member_is_refused_by_field(in_workspace, email, role, password, field):
    with pytest.raises(Invalid) as refusal:
        members.create_user(email, role, password)
    assert [problem.field for problem in refusal.value.details] == [field]
    assert not users.any_user_exists()


def test_a_member_cannot_be_added_twice(in_workspace):
    members.add_member("ada@example.test", "admin")
    with pytest.raises(Conflict):
        members.add_member("ADA@example.test", "viewer")
    assert roles() == {"ada@example.test": "admin"}


def test_the_last_admin_stays(in_workspace):
    ada = members.add_member("ada@example.test", "admin").member.user_id
    bo = members.add_member("bo@example.test", "viewer").member.user_id
    with pytest.raises(Conflict, match="last admin"):
        members.remove_member(ada)
    with pytest.raises(Conflict, match="last admin"):
        members.change_role(ada, "operator")

    members.change_role(bo, "admin")
    members.remove_member(ada)

    assert roles() == {"bo@example.test": "admin"}
    events = [entry.event for entry in audit.list_entries(Paging()).items]
    assert events[:2] == ["member_removed", "member_role_changed"]
    assert events.count("member_added") == 2


def test_admins_who_all_leave_at_once_leave_one_behind(app, workspace_id, in_workspace):
    ids = [members.add_member(f"a{n}@example.test", "admin").member.user_id for n in range(4)]
    together = Barrier(len(ids))

    def leave(user_id):
        with app.app_context(), workspace_scope(workspace_id):
            together.wait()
            try:
                members.remove_member(user_id)
            except Conflict:
                return "stayed"
            return "left"

    with ThreadPoolExecutor(len(ids)) as pool:
        assert sorted(pool.map(leave, ids)) == ["left", "left", "left", "stayed"]
    assert list(roles().values()) == ["admin"]


def test_an_account_goes_with_its_last_membership_only(in_workspace):
    ada = members.create_user("ada@example.test", "viewer", "her own password").member.user_id
    other = workspaces.create_workspace("other")
    with workspace_scope(other):
        members.create_user("ada@example.test", "viewer")

    members.remove_member(ada)
    assert len(users.authenticate("ada@example.test", "her own password").workspaces) == 1
    with pytest.raises(NotFound):
        members.remove_member(ada)

    with workspace_scope(other):
        members.remove_member(ada)
    assert not users.any_user_exists()
