"""What is excluded or erased leaves the log, the past and deliveries, which stay right."""

from app.core.clock import iso, now
from tests.support.api_client import listed
from tests.support.changes import Follower, brief, person, team
from tests.support.traces import places_holding


def test_a_profile_no_longer_quotes_an_excluded_attribute(environment, admin, hr):
    hr.users(person("ada", title="Secret agent", department="Sales"), person("bo", title="Secret"))
    ada, bo, then = hr.path_of("ada"), hr.path_of("bo"), iso(now())
    hr.users(person("ada", title="Secret chief", department="Legal"), deleted_ids=["bo"])
    hr.users(person("ada", title="Secret head", department="Legal"))

    def answers():
        log = Follower(admin, since=None, type="resource.updated").changes()
        return log, admin.get(f"{ada}?at={then}").json, admin.get(f"{bo}?at={then}").json

    hr.configure("user", attributeRules={"exclude": ["title"]})
    while_pending = answers()
    hr.reshape()
    (moved,), *resources = answers()

    assert "Secret" not in str(while_pending)
    assert places_holding("Secret ", environment) == set()
    assert [change["field"] for change in moved["data"]["changes"]] == [
        "attributes.department",
        "profile.department",
    ]
    assert resources == list(while_pending[1:])
    assert (resources[0]["profile"]["department"], resources[0]["profile"]["title"]) == (
        "Sales",
        None,
    )


def test_excluded_memberships_leave_the_past_too(environment, admin, hr, wiki):
    hr.groups({"externalId": "admins"})
    wiki.subscribe(admin)
    hr.users(person("ada", groups=["admins", "union-members"]))
    then = iso(now())
    hr.users(person("ada", groups=[]))
    assert "membership.added admins ada" in wiki.news()

    hr.configure("user", attributeRules={"exclude": ["groups"]})
    hr.reshape()

    assert places_holding("union-members", environment) == set()
    assert Follower(admin, since=None).news() == [
        "resource.created admins",
        "resource.created ada",
        "collection.loaded hr.user",
    ]
    assert admin.get(f"{hr.path_of('admins')}/members?at={then}").status_code == 422, "not: nobody"


def test_an_erased_member_is_revoked_by_id_and_stays_in_the_past_without_a_name(
    environment, admin, hr, wiki
):
    hr.users(person("u-7", "Ada Lovelace"), person("bo"))
    hr.groups(team("admins", "ops", "bo"), team("ops", "u-7"))
    admins, then = hr.path_of("admins"), iso(now())
    wiki.subscribe(admin, "admins")
    earlier = Follower(admin)

    hr.erase("u-7")

    gone = ["resource.deleted u-7", "user.deactivated u-7"]
    assert wiki.news() == [*gone, "access.revoked admins u-7"]
    assert earlier.news() == gone
    hr.reshape()
    assert places_holding("Lovelace", environment) == set()
    assert "u-7" not in str([wiki.deliveries(), Follower(admin, since=None).changes()])
    members = admin.get(f"{admins}/members", query_string={"at": then, "transitive": "true"})
    assert listed(members) == ["bo", "", "ops"]
    periods = admin.get(f"{admins}/members/periods?transitive=true").json["data"]
    assert [(p["displayName"], p["email"], bool(p["until"])) for p in periods] == [
        ("Bo", "bo@example.com", False),
        ("Erased record", None, True),
    ]


def test_erasing_a_watched_group_revokes_its_members(admin, hr, wiki):
    hr.users(person("ada", groups=["admins"]))
    hr.groups({"externalId": "admins"})
    wiki.subscribe(admin, "admins", types=["access.revoked"])

    hr.erase("admins", "group")

    assert [brief(change) for change in wiki.changes()] == ["access.revoked admins ada"]


def test_a_request_that_is_under_way_during_an_erasure_is_not_stored(environment, admin, hr, wiki):
    hr.users(person("u-7", "Ada Lovelace"))
    wiki.subscribe(admin, types=["resource.updated"])
    hr.users(person("u-7", "Ada Lovelace", title="Lead"))
    accept = wiki.respond

    def erase_and_accept(request):
        hr.erase("u-7")
        hr.reshape()
        return accept(request)

    wiki.respond = erase_and_accept

    assert wiki.news() == ["resource.updated u-7"]
    assert places_holding("Lovelace", environment) == set()
