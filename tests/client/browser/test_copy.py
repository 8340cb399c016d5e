import pytest

from app.accounts.workspaces import set_suspended
from syncstead_client import (
    ActiveUnknown,
    MembersUnknown,
    ReplicaError,
    UnknownAggregate,
    Unreachable,
    Wiped,
)
from tests.support.api_client import create_token
from tests.support.feed import Source, by_external_id
from tests.support.http_server import LoopbackServer, Response

_PULL_UNTIL = """([number, id]) => replicas[number].pull((change) => {
  if (change.entity?.externalId === id) throw new Error("interrupted");
}).catch((error) => error.message)"""


def users_of(replica, **options):
    return [user["externalId"] for user in replica.list("tenant.user", **options)]


def test_it_equals_the_mirror(tenant, app_tab, token):
    tenant.put("user", "a", "b", "ｚ", "😀", "É/%", "__proto__", big=2**70)
    replica = app_tab.open(token, page_size=2)
    assert replica.pull() == 8
    tenant.mark_stale("user", "a")
    tenant.delete("user", "b")
    assert (replica.pull(), replica.pull()) == (2, 0)

    assert by_external_id(replica.list("tenant.user")) == tenant.mirrored("user")
    assert users_of(replica, stale=False) == ["__proto__", "É/%", "ｚ", "😀"]
    assert users_of(replica, stale=True) == ["a"]
    assert replica.get("tenant.user", "a") is None
    assert replica.get("tenant.user", "a", stale=True)["staleSince"]
    assert [change["type"] for change in app_tab.variable("changes")[-2:]] == ["upsert", "delete"]


def test_flags_come_from_the_latest_live_record(tenant, replica):
    values = {"beta": True, "limits": {"beds": 4}, "old": True, "unset": None}
    tenant.put_each("feature_flag", {f"f-{k}": {"flag": k, "value": v} for k, v in values.items()})
    tenant.put("feature_flag", "a later one", flag="beta", value="on")
    tenant.mark_stale("feature_flag", "f-old")
    replica.pull()
    replica.page.evaluate("async () => delete (await replicas[0].flag('limits')).beds")

    assert [replica.flag(name, 5) for name in values] == ["on", {"beds": 4}, 5, None]
    assert replica.flag("unknown") is False


def test_an_interrupted_snapshot_shows_nothing_and_resumes_after_a_reload(tenant, app_tab, token):
    tenant.put("user", *"abcde")
    replica = app_tab.open(token, page_size=2)
    assert app_tab.page.evaluate(_PULL_UNTIL, [replica.number, "c"]) == "interrupted"

    app_tab.page.reload()
    replica = app_tab.open(token)

    assert (users_of(replica), replica.freshness()["level"]) == ([], "never")
    assert replica.pull() == 1
    assert users_of(replica) == [*"abcde"]


def test_no_check_passes_before_the_roles_are_whole(tenant, app_tab, token):
    tenant.put("role", "porter")
    replica = app_tab.open(token, page_size=1)
    app_tab.page.evaluate(_PULL_UNTIL, [replica.number, "nurse"])

    assert replica.explain("chart", "read")["reason"] == "The first pull has not finished."


def test_the_old_copy_is_served_until_a_resync_is_whole(admin, tenant, app_tab, token):
    tenant.put("user", "a", "b", "c")
    app_tab.open(token, page_size=1, aggregates=["tenant.user"]).pull()
    tenant.delete("user", "a")
    tenant.put("user", "d")
    admin.post("/api/connectors/tenant/feed/reset")

    seen = app_tab.page.evaluate("""async () => {
      const [replica, seen] = [replicas[0], []];
      await replica.pull(async (change) => {
        const users = await replica.list("tenant.user");
        seen.push(`${change.type} ${users.map((user) => user.externalId).join("")}`);
      });
      return seen;
    }""")

    assert seen == ["resync abc", "upsert abc", "upsert abc", "upsert bcd"]


@pytest.mark.parametrize(
    "reason", ["token_revoked", "workspace_suspended", "membership_suspended", "profile_suspended"]
)
def test_a_wipe_leaves_only_its_reason(app, tenant, token, replica, revoke, stored_text, reason):
    tenant.put("user", "u-1", note="CONFIDENTIAL")
    replica.pull()
    assert "CONFIDENTIAL" in stored_text()
    assert token not in stored_text()
    if reason == "token_revoked":
        revoke("ada")
    elif reason == "workspace_suspended":
        with app.app_context():
            set_suspended("default", True)
    else:
        tenant.put(reason.removesuffix("_suspended"), "m-ada", userId="ada", status="suspended")

    with pytest.raises(Wiped) as raised:
        replica.pull()

    assert raised.value.reason == replica.freshness()["wiped"] == reason
    assert (replica.aggregates(), replica.check("chart", "read")) == ([], False)
    assert [text for text in ("CONFID", "nurse", '"ada"', "P-256") if text in stored_text()] == []


def test_an_answer_that_is_not_syncsteads_wipes_nothing(app_tab, token, replica):
    replica.pull()
    readable = {"Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "Authorization"}
    answers = [
        Response(b"<html>Log in to the Wi-Fi", 200, readable),
        Response({"data": []}, 200, readable),
        Response(b"Proxy says no", 401, readable),
        Response({"error": {"code": "unauthorized", "message": "A gateway's"}}, 401, readable),
        Response(status=302, headers=readable | {"Location": "/elsewhere"}),
        Response(status=503),
        Response(
            wire=[
                b"HTTP/1.1 200 OK\r\nAccess-Control-Allow-Origin: *\r\nContent-Length: 99\r\n\r\n{"
            ]
        ),
    ]

    def respond(request):
        return Response(headers=readable) if request.method == "OPTIONS" else answers.pop()

    with LoopbackServer(respond) as stranger:
        behind_it = app_tab.open(token, url=stranger.url, name=f"{app_tab.server_url}/")
        while answers:
            with pytest.raises(Unreachable):
                behind_it.pull()

    assert {request.path for request in stranger.requests} == {"/sync/v1/aggregates"}
    assert behind_it.check("chart", "read")


def test_a_silent_server_is_given_up_on(app_tab, token):
    with LoopbackServer() as silent:
        silent.respond = lambda request: silent.stopping.wait() and Response(wire=[])
        with pytest.raises(Unreachable, match=r"silent for 0\.2 seconds"):
            app_tab.open(token, url=silent.url, timeout=0.2).pull()


def test_another_token_reads_nothing_until_it_has_pulled(app_tab, replica, token_for, stored_text):
    replica.pull()
    renewed, bobs = app_tab.open(token_for("ada")), app_tab.open(token_for("bob"))
    assert (bobs.check("chart", "read"), bobs.list("tenant.membership")) == (False, [])

    assert renewed.pull() == 0
    assert renewed.check("chart", "read")
    assert replica.check("chart", "read")
    bobs.pull()
    assert not any(one.check("chart", "read") for one in (replica, renewed, bobs))
    assert "m-ada" not in stored_text()


def test_a_tab_that_keeps_fewer_aggregates_cannot_lift_anothers_denial(
    tenant, app_tab, token, replica
):
    tenant.put("profile", "clinic")
    tenant.mark_stale("profile", "clinic")
    replica.pull()

    app_tab.open(token, aggregates=["tenant.membership", "tenant.role"]).pull()

    assert not replica.check("chart", "read")


def test_it_drops_a_deleted_connector_and_follows_its_successor(app, workspace_id, admin, replica):
    replica.pull()
    admin.delete("/api/connectors/tenant")
    Source(app, workspace_id, "tenant").put("role", "clerk")
    replica.pull()
    assert [role["externalId"] for role in replica.list("tenant.role")] == ["clerk"]

    admin.delete("/api/connectors/tenant")
    replica.pull()
    assert replica.aggregates() == []


def test_a_copy_that_cannot_tell_says_so(app, workspace_id, tenant, app_tab, token):
    def pulled(token, **options):
        replica = app_tab.open(token, **options)
        replica.pull()
        return replica

    def with_fields(*fields):
        return pulled(create_token(app, workspace_id, "connector:read", fields=fields))

    tenant.put_each("user", {"bo": {"active": False}, "di": {"groups": ["open"]}})
    tenant.put_each("group", {"staff": {"members": ["bo"]}, "open": {}})
    with pytest.raises(ActiveUnknown, match=r"does not follow tenant\.user"):
        pulled(token, aggregates=["tenant.group"]).is_member("bo", "staff", include_inactive=False)
    with pytest.raises(ActiveUnknown, match=r"lacks profile\.active"):
        with_fields("attributes.members").is_member("bo", "staff", include_inactive=False)
    with pytest.raises(MembersUnknown, match=r"attributes\.members"):
        with_fields("displayName").is_member("bo", "staff")
    with pytest.raises(MembersUnknown, match=r"attributes\.groups"):
        with_fields("attributes.members").is_member("di", "open")


def test_mistakes_are_named(app, workspace_id, tenant, app_tab, token, replica):
    with pytest.raises(UnknownAggregate, match=r"tenant\.rol\."):
        app_tab.open(token, aggregates=["tenant.rol", "tenant.role"]).pull()
    for cause, options in {"http": {"url": "example.com"}, "no option tokn": {"tokn": 1}}.items():
        with pytest.raises(TypeError, match=cause):
            app_tab.open(token, **options)
    with pytest.raises(TypeError, match="token"):
        app_tab.open("two\nlines")
    with pytest.raises(TypeError, match="no option include_inactive"):
        replica.is_member("a", "g", {"include_inactive": False})
    tenant.put("group", "g")
    Source(app, workspace_id, "crm").put("group", "g", members=["a"])
    both = app_tab.open(create_token(app, workspace_id, "connector:read"))
    both.pull()
    with pytest.raises(TypeError, match="crm and tenant"):
        both.is_member("a", "g")
    assert both.is_member("a", "g", connector="crm")
    both.close()
    with pytest.raises(ReplicaError, match="closed"):
        both.check("chart", "read")
