import pytest

from app.core.paging import Paging
from app.mirror.read.reader import Reader
from tests.support.faulty_upstream import group, user

members_of, groups_of = Reader.members_of, Reader.groups_of


@pytest.fixture
def ask(mirror):
    def asking(query, resource_type, external_id, transitive=False):
        found = query(Reader(), mirror.resource(resource_type, external_id), transitive, Paging())
        assert found.total == len(found.items)
        return [resource.external_id for resource in found.items]

    return asking


def test_nested_groups_that_contain_each_other_give_each_member_once(mirror, ask):
    mirror.write("user", *map(user, range(1, 4)))
    mirror.write(
        "group",
        group(1, ["u-1", "g-2", "nobody"]),
        group(2, ["u-1", "u-2", "g-3"]),
        group(3, ["u-3", "g-1"]),
    )

    assert ask(members_of, "group", "g-1") == ["g-2", "u-1"]
    assert ask(members_of, "group", "g-1", True) == ["g-2", "g-3", "u-1", "u-2", "u-3"]
    assert ask(groups_of, "user", "u-2") == ["g-2"]
    assert ask(groups_of, "user", "u-2", True) == ["g-1", "g-2", "g-3"]


def test_nothing_is_reached_through_or_from_a_stale_resource(mirror, ask):
    mirror.write("user", user(1), user(2), user(3))
    mirror.write("group", group(1, ["u-1", "u-3", "g-2"]), group(2, ["u-2"]))
    mirror.write("group", stale_ids=["g-2"])
    mirror.write("user", stale_ids=["u-3"])

    assert ask(members_of, "group", "g-1", True) == ["u-1"]
    assert ask(groups_of, "user", "u-2", True) == []
    assert ask(groups_of, "user", "u-3") == ask(members_of, "group", "g-2") == []


def test_a_groups_own_list_overrules_an_old_user_record(mirror, ask):
    mirror.write("user", user(1, groups=["g-1"]))
    mirror.write("group", {"externalId": "g-1"})
    assert (ask(members_of, "group", "g-1"), ask(groups_of, "user", "u-1")) == (["u-1"], ["g-1"])

    mirror.write("group", group(1, []))
    assert (ask(members_of, "group", "g-1"), ask(groups_of, "user", "u-1")) == ([], [])


def test_a_user_and_a_group_with_one_id_do_not_nest_by_accident(mirror, ask):
    mirror.write("user", {"externalId": 7}, user(1))
    mirror.write("group", group(1, [7]), {"externalId": 7, "attributes": {"members": ["u-1"]}})

    assert ask(members_of, "group", "g-1", True) == ["7"]
    assert ask(groups_of, "user", "u-1", True) == ["7"]


def test_a_deleted_group_that_is_made_again_starts_afresh(mirror, ask):
    mirror.write("user", user(1), user(2))
    mirror.write("group", group(1, ["u-1", "u-2"]))
    mirror.write("group", deleted_ids=["g-1"])
    mirror.write("group", group(1, ["u-2"]))

    assert ask(members_of, "group", "g-1") == ["u-2"]
