"""The file of users and the file of groups may both say who is a member, and disagree."""

import pytest

from tests.support.api_client import api_client, create_workspace
from tests.support.dashboard import logged_in
from tests.support.sources import Source


@pytest.fixture
def hr(admin):
    return Source(admin, "hr", "csv")


def upload_both(hr, users, groups):
    hr.finish(hr.upload(users))
    hr.finish(hr.upload(groups, "group"))


def warnings_of_groups(hr):
    return hr.admin.get(f"{hr.path}/sync-config/group/status").json["warnings"]


@pytest.mark.parametrize(
    ("users", "groups", "who"),
    [
        ("id,Groups\nada,admins\nbo,admins\n", "id,Members\nadmins,ada;bo\n", "bo"),
        ("id,Groups\nada,\nbo,\n", "id,Members\nadmins,\n", "ada"),
    ],
    ids=["a joiner", "a leaver"],
)
def test_files_that_disagree_about_a_member_are_in_doubt_until_they_agree(hr, users, groups, who):
    upload_both(hr, "id,Groups\nada,admins\nbo,\n", "id,Members\nadmins,ada\n")
    assert warnings_of_groups(hr) == []

    hr.finish(hr.upload(users))

    [warning] = warnings_of_groups(hr)
    assert warning["code"] == "disputed_memberships"
    assert f"about 1 membership ({who} in admins)." in warning["message"]
    hr.finish(hr.upload(groups, "group"))
    assert warnings_of_groups(hr) == []


@pytest.mark.parametrize(
    ("users", "groups"),
    [
        ("id,Name\nada,Ada\n", "id,Members\nadmins,ada\n"),
        ("id,Groups\nada,admins\n", "id,Name\nadmins,Admins\n"),
        ("id,Groups\nada,ops\n", "id,Members\nadmins,ops;gone\nops,ada\n"),
    ],
    ids=["only members", "only groups", "a nested group and a stranger"],
)
def test_what_only_one_file_can_say_is_not_disputed(hr, users, groups):
    upload_both(hr, users, groups)

    assert warnings_of_groups(hr) == []


def test_dismissing_one_dispute_does_not_hide_the_next(hr):
    upload_both(hr, "id,Groups\nada,admins\nbo,admins\n", "id,Members\nadmins,ada\n")
    hr.admin.post(f"{hr.path}/sync-config/group/warnings/disputed_memberships/dismiss")
    hr.finish(hr.upload("id,Groups\nada,admins\nbo,admins\n"))
    assert warnings_of_groups(hr) == []

    hr.finish(hr.upload("id,Groups\nada,\nbo,\n"))

    assert "(ada in admins)" in warnings_of_groups(hr)[0]["message"]


def test_the_page_of_the_upload_that_began_it_says_so(app, hr):
    upload_both(hr, "id,Groups\nada,admins\n", "id,Members\nadmins,ada\n")

    job = hr.finish(hr.upload("id,Groups\nada,\n"))

    assert "(ada in admins)" in logged_in(app).read(f"/connectors/{hr.id}/jobs/{job['id']}")


def test_a_share_of_the_groups_hears_of_the_doubt_but_of_no_user(app, hr):
    upload_both(hr, "id,Groups\nada,admins\nzelda,admins\n", "id,Members\nadmins,ada\n")
    reader = api_client(app, create_workspace(app, "sales"))
    hr.admin.post(f"{hr.path}/shares", json={"workspace": "sales", "resourceTypes": ["group"]})

    status = reader.get(f"{hr.path}/sync-config/group/status")

    assert [warning["code"] for warning in status.json["warnings"]] == ["disputed_memberships"]
    assert "zelda" not in status.text
    visit = logged_in(app, workspace="sales")
    assert "zelda" not in visit.read("/") + visit.read(f"/connectors/{hr.id}")


BY_ADDRESS = "Email\nzoe@f.example\nbob@f.example\njo@f.example\n"


@pytest.mark.parametrize(
    "members",
    [
        "zoe@f.example bob@f.example it",
        "it  zoe@f.example bob@f.example",
        "zoe@f.example bob@f.example; it",
        '"zoe@f.example bob@f.example, it"',
        "zoe@f.example;bob@f.example;it;outsider@g.example",
    ],
)
def test_a_group_may_stand_among_addresses(hr, members):
    upload_both(hr, BY_ADDRESS, f"id,Members\nadmins,{members}\nit,jo@f.example\n")

    listed = hr.resources()["admins"]["attributes"]["members"]
    assert listed[:2] + listed[-1:] == ["bob@f.example", "it", "zoe@f.example"]
    assert warnings_of_groups(hr) == []


@pytest.mark.parametrize("member", ["Zoe@f.example", "zoe@f.example it", "Zoe <zoe@f.example>"])
def test_an_address_that_just_misses_its_user_is_named(hr, member):
    upload_both(hr, BY_ADDRESS, f"id,Members\nadmins,bob@f.example;{member}\nit,jo@f.example\n")

    [warning] = warnings_of_groups(hr)
    assert f"1 member names nobody ({member} in admins)." in warning["message"]


def erase_bo(hr):
    return hr.admin.post(f"{hr.path}/erase", json={"resourceType": "user", "externalId": "bo"})


def exclude_the_users_groups(hr):
    rules = {"attributeRules": {"exclude": ["groups"]}}
    return hr.admin.put(f"{hr.path}/sync-config/user", json=rules)


def delete_the_users(hr):
    return hr.admin.delete(f"{hr.path}/collections/user")


@pytest.mark.parametrize("remove_the_cause", [erase_bo, exclude_the_users_groups, delete_the_users])
def test_the_doubt_ends_with_its_cause_without_another_file(hr, remove_the_cause):
    upload_both(hr, "id,Groups\nada,admins\nbo,admins\n", "id,Members\nadmins,ada\n")
    assert len(warnings_of_groups(hr)) == 1

    assert remove_the_cause(hr).status_code < 300
    hr.reshape()

    assert warnings_of_groups(hr) == []


def test_approving_a_hold_can_begin_the_doubt(hr):
    ids = [f"u{number}" for number in range(30)]
    users = "id,Groups\n" + "".join(f"{id_},admins\n" for id_ in ids)
    upload_both(hr, users, f"id,Members\nadmins,{';'.join(ids)}\n")
    hr.configure("group", massChanges="hold")
    hr.finish(hr.upload("id,Members\nadmins,\n", "group"))
    assert warnings_of_groups(hr) == []

    assert hr.admin.post(f"{hr.path}/sync-config/group/hold/approve").status_code == 200

    [warning] = warnings_of_groups(hr)
    assert "about 30 memberships" in warning["message"]
