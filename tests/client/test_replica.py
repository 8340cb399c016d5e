import sqlite3
import stat
from contextlib import closing
from datetime import timedelta

import pytest

from app.accounts.workspaces import set_suspended
from app.core.clock import now
from syncstead_client import Replica, ReplicaError, UnknownAggregate, Unreachable, Wiped
from tests.support.api_client import create_token, listed
from tests.support.feed import Source, by_external_id
from tests.support.http_server import LoopbackServer, Response


class Interrupted(Exception):
    pass


def interrupt_at(external_id):
    def on_change(change):
        if change.get("entity", {}).get("externalId") == external_id:
            raise Interrupted

    return on_change


def users_of(replica, **options):
    return [user["externalId"] for user in replica.list("tenant.user", **options)]


def test_it_equals_the_mirror_and_reads_the_same_after_reopening(tenant, open_replica, path):
    tenant.put("user", "a", "b", "c", "É/%", big=2**70)
    replica = open_replica(page_size=2)
    assert replica.pull() == 6
    tenant.mark_stale("user", "a")
    tenant.delete("user", "b")
    assert (replica.pull(), replica.pull()) == (2, 0)

    with LoopbackServer(lambda request: Response()) as network:
        again = open_replica(network.url)
        assert by_external_id(again.list("tenant.user")) == tenant.mirrored("user")
        assert (users_of(again, stale=False), users_of(again, stale=True)) == (["c", "É/%"], ["a"])
        assert again.get("tenant.user", "a") is None
        assert again.get("tenant.user", "a", stale=True)["staleSince"]
        assert again.check("chart", "read")
    assert network.requests == []
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_an_interrupted_snapshot_shows_nothing_and_resumes_where_it_was(tenant, open_replica):
    tenant.put("user", *"abcde")
    with pytest.raises(Interrupted):
        open_replica(page_size=2).pull(interrupt_at("c"))

    replica = open_replica()
    assert (users_of(replica), replica.freshness().level) == ([], "never")
    assert replica.pull() == 1
    assert users_of(replica) == [*"abcde"]


def test_a_page_that_cannot_be_stored_whole_leaves_the_copy_and_its_cursor(tenant, replica, path):
    replica.pull()
    tenant.put("user", "a", "b")
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        fault = "AFTER INSERT ON record WHEN new.external_id = 'b' BEGIN SELECT abs(-1 << 63); END"
        file.execute(f"CREATE TRIGGER fault {fault}")
        with pytest.raises(ReplicaError, match="cannot be written"):
            replica.pull()
        assert users_of(replica) == []
        file.execute("DROP TRIGGER fault")

    assert replica.pull() == 2


def test_the_old_copy_is_served_until_a_resync_is_whole(admin, tenant, open_replica):
    tenant.put("user", "a", "b", "c")
    replica = open_replica(page_size=1, aggregates=["tenant.user"])
    replica.pull()
    tenant.delete("user", "a")
    tenant.put("user", "d")
    admin.post("/api/connectors/tenant/feed/reset")
    seen = []

    replica.pull(lambda change: seen.append((change["type"], "".join(users_of(replica)))))

    assert seen == [("resync", "abc"), ("upsert", "abc"), ("upsert", "abc"), ("upsert", "bcd")]


def test_two_replicas_on_one_file_never_store_an_older_page_over_a_newer(tenant, open_replica):
    tenant.put("user", "a", "b")
    slow, quick = open_replica(page_size=1), open_replica()

    def overtake(change):
        if change["aggregate"] == "tenant.user":
            tenant.delete("user", "b")
            quick.pull()

    slow.pull(overtake)

    assert users_of(slow) == ["a"]


@pytest.mark.parametrize(
    "reason", ["token_revoked", "workspace_suspended", "membership_suspended", "profile_suspended"]
)
def test_a_wipe_leaves_no_byte_of_the_data(app, tenant, replica, revoke, path, reason):
    tenant.put("user", *(f"u-{n}" for n in range(50)), note="CONFIDENTIAL" * 500)
    replica.pull()
    tenant.delete("user", "u-1")
    replica.pull()
    assert b"CONFIDENTIAL" in path.read_bytes()
    assert replica.check("chart", "read")
    if reason == "token_revoked":
        revoke("ada")
    elif reason == "workspace_suspended":
        with app.app_context():
            set_suspended("default", True)
    else:
        tenant.put(reason.removesuffix("_suspended"), "m-ada", userId="ada", status="suspended")

    with pytest.raises(Wiped) as raised:
        replica.pull()

    assert raised.value.reason == reason
    assert (replica.aggregates(), replica.check("chart", "read")) == ([], False)
    assert list(path.parent.iterdir()) == [path]
    traces = (b"CONFID", b"nurse", b"ada", b"u-4", b"P-256")
    assert [text for text in traces if text in path.read_bytes()] == []


def test_a_token_without_a_subject_is_not_wiped_by_a_profile(
    app, workspace_id, tenant, open_replica
):
    tenant.put("profile", "clinic", status="closed")
    replica = open_replica(token=create_token(app, workspace_id, "connector:read"))

    assert replica.pull() == 3


def test_an_answer_that_is_not_syncsteads_wipes_nothing(replica, open_replica):
    replica.pull()
    answers = [
        Response(b"<html>Log in to the Wi-Fi", 200),
        Response({"data": []}),
        Response(b"Proxy says no", 401),
        Response({"error": {"code": "unauthorized", "message": "A gateway's"}}, 401),
        Response(status=302, headers={"Location": "/elsewhere"}),
        Response(status=503),
        Response(wire=[b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{"]),
    ]
    with LoopbackServer(lambda request: answers.pop()) as stranger:
        behind_it = open_replica(stranger.url)
        while answers:
            with pytest.raises(Unreachable):
                behind_it.pull()

    assert {request.path for request in stranger.requests} == {"/sync/v1/aggregates"}
    assert behind_it.check("chart", "read")


def test_a_file_answers_no_check_for_another_token_until_that_has_pulled(
    replica, open_replica, token_for
):
    replica.pull()
    renewed, bobs = open_replica(token=token_for("ada")), open_replica(token=token_for("bob"))
    assert not bobs.check("chart", "read")

    assert renewed.pull() == 0
    assert renewed.check("chart", "read")
    bobs.pull()
    assert (bobs.check("chart", "read"), bobs.list("tenant.membership")) == (False, [])


def test_it_drops_a_deleted_connector_and_follows_its_successor(app, workspace_id, admin, replica):
    replica.pull()
    admin.delete("/api/connectors/tenant")
    Source(app, workspace_id, "tenant").put("role", "clerk")
    replica.pull()
    assert [role["externalId"] for role in replica.list("tenant.role")] == ["clerk"]

    admin.delete("/api/connectors/tenant")
    replica.pull()
    assert replica.aggregates() == []


def test_its_freshness_is_the_worse_of_the_servers_and_its_own(tenant, replica, clock):
    assert replica.freshness().level == "never"
    replica.pull()
    levels = []
    for clock.ahead in (0, 16 * 60, 61 * 60, 25 * 3600, -3600):
        levels.append(replica.freshness().level)
    assert levels == ["fresh", "warning", "outdated", "critical", "critical"]

    clock.ahead = 0
    tenant.succeeded_at(now() - timedelta(hours=2))
    replica.pull()
    freshness = replica.freshness("tenant.role")
    assert (freshness.level, freshness.own_level) == ("outdated", "fresh")


def test_it_agrees_with_the_server_on_who_is_in_a_group(admin, tenant, replica):
    users = {"listed": {}, "claims": {"groups": ["open", "closed"]}, "left": {}, "twin": {}}
    groups = {
        "closed": {"members": ["listed", "left", "absent", "loop", "old", "twin"]},
        "loop": {"members": ["closed", "open"]},
        "open": {},
        "old": {"members": ["claims"]},
        "twin": {"members": ["claims"]},
    }
    tenant.put_each("user", users)
    tenant.put_each("group", groups)
    tenant.mark_stale("user", "left")
    tenant.mark_stale("group", "old")
    replica.pull()

    for name, group in tenant.mirrored("group").items():
        for transitive in (False, True):
            answer = admin.get(f"/api/resources/{group['id']}/members?transitive={transitive}")
            everyone = {*users, *groups, "absent"}
            members = {m for m in everyone if replica.is_member(m, name, transitive=transitive)}
            assert members == set(listed(answer)), (name, transitive)
    assert replica.is_member("claims", "closed", transitive=True)
    tenant.put("group", "closed", members=[])
    replica.pull()
    assert not replica.is_member("listed", "closed")


def test_a_members_type_decides_between_a_user_and_a_group_with_one_id(tenant, replica):
    types = {
        "of the group": {"group": [7, "8"]},
        "of users": {"others": "user"},
        "of both": {"group": ["7"], "user": ["7"]},
        "unsaid": None,
    }
    groups = {name: {"members": ["7", "8"], "memberTypes": said} for name, said in types.items()}
    tenant.put_each("user", {"7": {}, "in 7": {}, "in 8": {}})
    tenant.put_each("group", groups | {"7": {"members": ["7", "in 7"]}, "8": {"members": ["in 8"]}})
    replica.pull()

    def groups_of(member):
        return [name for name in types if replica.is_member(member, name, transitive=True)]

    assert [name for name in types if replica.is_member("7", name)] == list(types)[1:]
    assert groups_of("in 7") == ["of the group", "of both"]
    assert groups_of("in 8") == ["of the group", "of both", "unsaid"]
    assert replica.is_member("7", "7")


def test_mistakes_are_named(app, workspace_id, tenant, open_replica, live_server, tmp_path):
    with pytest.raises(UnknownAggregate, match=r"tenant\.rol\."):
        open_replica(aggregates=["tenant.rol", "tenant.role"]).pull()
    with pytest.raises(ValueError, match="http"):
        open_replica("example.com")
    with pytest.raises(ValueError, match="token"):
        open_replica(token="two\nlines")
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE record (precious)")
    with pytest.raises(ReplicaError, match="another program's data"):
        Replica(live_server, "token", tmp_path / "other.db")
    tenant.put("group", "g")
    Source(app, workspace_id, "crm").put("group", "g", members=["a"])
    both = open_replica(token=create_token(app, workspace_id, "connector:read"))
    both.pull()
    with pytest.raises(ValueError, match="crm and tenant"):
        both.is_member("a", "g")
    assert both.is_member("a", "g", connector="crm")


def test_an_erased_record_leaves_the_replica(admin, tenant, replica):
    tenant.put("user", "ada", "bo")
    replica.pull()
    assert replica.get("tenant.user", "ada")
    assert replica.get("tenant.membership", "m-ada")

    for resource_type, external_id in (("user", "ada"), ("membership", "m-ada")):
        wanted = {"resourceType": resource_type, "externalId": external_id}
        assert admin.post("/api/connectors/tenant/erase", json=wanted).status_code == 202
    replica.pull()

    assert replica.get("tenant.user", "ada") is replica.get("tenant.membership", "m-ada") is None
    assert replica.get("tenant.user", "bo")
