"""What each write puts in the change log."""

from tests.support.api_client import listed, sync
from tests.support.changes import Follower, brief, person, team
from tests.support.faulty_upstream import group, user
from tests.support.guarded import Guarded, people
from tests.support.sources import Shop, Source, products


def test_a_leaver_who_is_rehired_between_two_reads_is_seen_with_old_values(admin, upstream):
    hr = Source(admin, "hr", "command", upstream.command_settings())
    upstream.put("user", user(1, active=True), user(2))
    sync(admin, "hr")
    follower = Follower(admin)
    upstream.put("user", user(1, active=False))
    run = sync(admin, "hr")
    upstream.put("user", user(1, active=True))
    sync(admin, "hr")

    updated, left, *later = follower.changes()

    assert [brief(change) for change in later] == ["resource.updated u-1", "user.activated u-1"]
    turn = {"field": "profile.active", "old": True, "new": False}
    assert updated["data"]["changes"] == [turn | {"field": "attributes.active"}, turn]
    assert (left["type"], left["timestamp"]) == ("user.deactivated", updated["timestamp"])
    assert left["data"] == {
        "collection": "hr.user",
        "resourceId": hr.resources()["u-1"]["id"],
        "externalId": "u-1",
        "displayName": user(1)["displayName"],
        "changes": [turn],
        "source": {"runId": run["id"]},
    }
    assert follower.news() == []


def test_a_first_listing_is_one_change_also_if_it_takes_two_runs(admin, upstream):
    hr = Source(admin, "hr", "command", upstream.command_settings())
    upstream.add_users(5)
    upstream.put("group", group(1, ["u-1", "u-2"]))
    follower = Follower(admin)
    upstream.fail(401, page=2)
    sync(admin, "hr", pageSize=2)
    upstream.heal()
    hr.event("created", "u-9", user(9))
    upstream.put("user", user(9))
    assert follower.news() == ["resource.created u-9"]

    run = sync(admin, "hr")
    sync(admin, "hr", "group")
    assert follower.news() == ["collection.loaded hr.user", "collection.loaded hr.group"]
    history = admin.get(f"/api/resources/{hr.resources()['u-5']['id']}/history")
    assert (listed(history, "action"), listed(history, "sourceId")) == (["created"], [run["id"]])

    upstream.put("user", user(6))
    sync(admin, "hr")
    sync(admin, "hr")
    assert follower.news() == ["resource.created u-6"]


def test_a_delta_always_has_its_own_and_a_first_snapshot_hides_no_update(admin):
    shop, follower = Shop(admin), Follower(admin)
    job = shop.finish(shop.delta(products(1)))
    (created,) = follower.changes()
    assert (brief(created), created["data"]["source"]) == (
        "resource.created p-1",
        {"jobId": job["id"]},
    )

    shop.finish(shop.close(products(1, 2, price=3), total=2))
    assert follower.news() == ["resource.updated p-1", "collection.loaded shop.product"]


def test_a_first_snapshot_that_proves_nothing_still_ends_the_first_load(admin):
    shop, follower = Shop(admin), Follower(admin)
    shop.finish(shop.close(products(1), total=9))
    shop.finish(shop.close(products(1, 2), total=9, name="next"))
    assert follower.news() == ["collection.loaded shop.product", "resource.created p-2"]


def test_only_a_user_who_counted_is_deactivated(admin, hr):
    hr.users(person("ada"), person("bo", active=False), person("cy"))
    follower = Follower(admin)

    hr.users(stale_ids=["ada", "bo"], deleted_ids=["cy"])
    hr.users(person("ada"), person("bo", active=False))

    changes = follower.changes()
    assert [change["data"]["changes"] for change in changes[3:5]] == [[], []]
    assert [brief(change) for change in changes] == [
        "resource.stale ada",
        "user.deactivated ada",
        "resource.stale bo",
        "resource.deleted cy",
        "user.deactivated cy",
        "resource.restored ada",
        "user.activated ada",
        "resource.restored bo",
    ]


def test_a_membership_that_both_sides_state_is_one_change_with_names(admin, hr):
    hr.groups(team("admins"), {"externalId": "open"})
    follower = Follower(admin, type=["membership.added", "membership.removed"])

    hr.groups(team("admins", "ada"))
    hr.users(person("ada", groups=["admins", "open", "unknown"]))
    hr.users(person("ada", groups=[]))

    joined, *others = follower.changes()
    assert [brief(c) for c in others] == [
        "membership.added open ada",
        "membership.removed open ada",
    ]
    ids = {key: one["id"] for key, one in hr.resources().items()}
    admins = {"resourceId": ids["admins"], "externalId": "admins", "displayName": "Admins"}
    ada = {"resourceId": ids["ada"], "externalId": "ada", "displayName": "Ada"}
    assert joined["data"]["group"] == admins
    assert joined["data"]["member"] == ada | {"resourceType": "user"}
    assert {change["data"]["collection"] for change in (joined, *others)} == {"hr.group"}


def test_a_member_is_not_taken_for_a_user_who_had_its_id_later(admin, hr):
    follower = Follower(admin, type="membership.added")
    hr.groups(team("oncall"))
    hr.groups(team("admins", "oncall"))
    hr.users(person("oncall", "A user"))
    hr.users(deleted_ids=["oncall"])
    assert follower.changes()[0]["data"]["member"]["resourceType"] == "group"


def test_a_difference_tells_absent_from_null_and_is_never_huge(admin, hr):
    hr.users(person("ada", desk=None, room=1))
    hr.groups(team("all"))
    follower = Follower(admin, type="resource.updated")

    hr.users(person("ada", floor=None, room=None))
    hr.groups(team("all", *(f"member-{number:020}" for number in range(2500))))

    of_ada, of_all = (change["data"]["changes"] for change in follower.changes())
    assert of_ada == [
        {"field": "attributes.desk", "old": None, "new": None, "absent": "new"},
        {"field": "attributes.floor", "old": None, "new": None, "absent": "old"},
        {"field": "attributes.room", "old": 1, "new": None},
    ]
    assert of_all == [{"field": "attributes.members", "tooLarge": True}]


def test_held_changes_and_removals_tell_nothing_until_they_are_approved(admin, upstream):
    hr = Source(admin, "hr", "command", upstream.command_settings(supports_get=False))
    guarded = Guarded(hr, removalGuard={"maxPercent": 10, "minCount": 2})
    upstream.put("user", *people(range(1, 9)))
    guarded.sync()
    follower = Follower(admin)
    upstream.put("user", *people([1, 2, 3], active=False))
    upstream.remove("user", "u-7")
    upstream.remove("user", "u-8")
    stats = guarded.sync()["stats"]
    assert (stats["held"], stats["heldChanges"], follower.news()) == (2, 3, [])

    guarded.post("hold/approve")

    leavers = {
        c["data"]["externalId"] for c in follower.changes() if c["type"] == "user.deactivated"
    }
    assert leavers == {"u-1", "u-2", "u-3", "u-7", "u-8"}


def test_a_new_mapping_announces_those_whom_it_makes_inactive(admin, hr):
    hr.users(person("ada", stage="out"), person("bo", stage="in"))
    follower = Follower(admin, type="user.deactivated")
    mapping = {"active": {"from": "stage", "true": ["in"], "false": ["out"]}}
    hr.configure("user", profileMapping=mapping)
    hr.reshape()

    (left,) = follower.changes()
    assert (brief(left), left["data"]["source"]) == ("user.deactivated ada", {"cause": "mapping"})


def test_a_manager_who_arrives_later_is_a_change_to_the_report(admin, hr):
    hr.users(person("bo", manager="ada@example.com"))
    follower = Follower(admin, type="resource.updated")
    hr.users(person("ada"))

    (relinked,) = follower.changes()
    assert relinked["data"]["changes"] == [
        {"field": "profile.managerId", "old": None, "new": "ada"}
    ]


def test_a_deleted_connector_takes_its_changes_along_and_says_so(admin, hr):
    follower = Follower(admin)
    hr.users(person("ada"))
    hr.groups(team("admins", "ada"))

    admin.delete(f"{hr.path}/collections/group")
    assert follower.news() == ["resource.created ada", "collection.deleted hr.group"]
    admin.delete(hr.path)
    assert follower.news() == ["collection.deleted hr.user"]
