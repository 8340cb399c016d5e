import sqlite3
from contextlib import closing

import pytest

from syncstead_client import ActiveUnknown, MembersUnknown
from tests.support.api_client import create_token


@pytest.fixture(autouse=True)
def _staff(tenant):
    tenant.put_each("user", {"ada": {"active": True}, "bo": {"active": False}, "cy": {}})
    tenant.put_each("group", {"staff": {"members": ["ada", "bo", "cy"]}})
    tenant.put_each("group", {"all": {"members": ["staff"]}})


def members_of(replica, group, **options):
    everyone = ("ada", "bo", "cy", "staff", "absent")
    return [member for member in everyone if replica.is_member(member, group, **options)]


def test_only_a_false_active_is_left_out_and_only_when_asked(tenant, replica):
    replica.pull()

    assert members_of(replica, "staff") == ["ada", "bo", "cy"]
    assert members_of(replica, "staff", include_inactive=False) == ["ada", "cy"]
    nested = members_of(replica, "all", transitive=True, include_inactive=False)
    assert nested == ["ada", "cy", "staff"]

    tenant.put_each("user", {"ada": {"active": False}, "bo": {"active": True}})
    replica.pull()
    assert members_of(replica, "staff", include_inactive=False) == ["bo", "cy"]


def test_a_copy_that_cannot_tell_raises_instead_of_granting(app, workspace_id, open_replica, path):
    def assert_cannot_tell(replica, cause):
        assert replica.is_member("bo", "staff")
        assert not replica.is_member("bo", "all", include_inactive=False)
        with pytest.raises(ActiveUnknown, match=cause):
            replica.is_member("bo", "staff", include_inactive=False)

    without_users = open_replica(aggregates=["tenant.group"])
    without_users.pull()
    assert_cannot_tell(without_users, r"does not follow tenant\.user")

    from_before_profiles = open_replica()
    from_before_profiles.pull()
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute("UPDATE record SET entity = json_remove(entity, '$.profile')")
    assert_cannot_tell(from_before_profiles, r"lacks profile\.active")

    fields = ["attributes.members", "profile.department"]
    narrow = open_replica(token=create_token(app, workspace_id, "connector:read", fields=fields))
    narrow.pull()
    assert_cannot_tell(narrow, r"lacks profile\.active")


def test_a_copy_without_the_lists_raises_instead_of_denying(
    app, workspace_id, tenant, open_replica
):
    def pulled_with(*fields):
        replica = open_replica(
            token=create_token(app, workspace_id, "connector:read", fields=fields)
        )
        replica.pull()
        return replica

    tenant.put_each("user", {"di": {"groups": ["open"]}})
    with pytest.raises(MembersUnknown, match=r"attributes\.members"):
        pulled_with("displayName").is_member("ada", "staff")
    assert not pulled_with("attributes.members").is_member("di", "staff")

    tenant.put("group", "open")
    with pytest.raises(MembersUnknown, match=r"attributes\.groups"):
        pulled_with("attributes.members").is_member("di", "open")
    assert pulled_with("attributes.members", "attributes.groups").is_member("di", "open")
