import pytest

from app.accounts.workspaces import set_suspended
from syncstead_client import Unreachable
from tests.support.mirrored import wait_until

READS = "await replicas[0].check('chart', 'read')"


@pytest.fixture
def streams(app):
    return lambda: app.extensions["feed_watcher"].stream_count


def test_tabs_share_one_copy_and_one_stream_which_outlives_its_tab(web_app, tenant, token, streams):
    tabs = [web_app.tab() for _ in range(3)]
    opened = []
    web_app.context.on("request", lambda sent: "/events" in sent.url and opened.append(sent))
    for tab in tabs:
        tab.open(token).follow()
        tab.wait_until(READS)
    wait_until(lambda: streams() == 1)

    tenant.put("role", "clerk")
    for tab in tabs:
        tab.wait_until("changes.some((change) => change.entity?.externalId === 'clerk')")
    assert [request.frame.page for request in opened] == [tabs[0].page]
    assert (
        tabs[2].variable("changes.filter((one) => one.entity?.externalId === 'clerk').length") == 1
    )

    tabs[0].page.close()
    tenant.delete("role", "nurse")
    for tab in tabs[1:]:
        tab.wait_until(f"!({READS})")
    assert len(opened) == 2


def test_a_pull_or_a_wipe_counts_at_once_for_another_replica_in_the_page(
    app_tab, tenant, token, replica
):
    app_tab.open(token)

    answers = app_tab.page.evaluate("""async () => {
      const reads = () => replicas[1].check("chart", "read");
      const then = async (step) => (await step, reads());
      return [await reads(), await then(replicas[0].pull()), await then(replicas[0].wipe())];
    }""")

    assert answers == [False, True, False]


def test_it_wipes_at_a_suspension_refills_after_it_and_ends_at_a_revocation(
    app, web_app, tenant, token, revoke
):
    tabs = [web_app.tab() for _ in range(2)]

    def wait_for_all(reason):
        for tab in tabs:
            tab.wait_until(f"(await replicas[0].freshness()).wiped === {reason}")
            tab.wait_until(READS if reason == "null" else f"!({READS})")

    for tab in tabs:
        tab.open(token).follow()
    wait_for_all("null")
    for suspended, reason in ((True, "'workspace_suspended'"), (False, "null")):
        with app.app_context():
            set_suspended("default", suspended)
        wait_for_all(reason)
    for status, reason in (("closed", "'profile_suspended'"), ("active", "null")):
        tenant.put("profile", "clinic", status=status)
        wait_for_all(reason)

    revoke("ada")

    for tab in tabs:
        tab.wait_until("followed === 'token_revoked'")


def test_a_tab_with_a_renewed_token_refills_what_the_revoked_one_wiped(
    app, web_app, tenant, token, token_for, revoke, admin
):
    old, new = web_app.tab(), web_app.tab()
    [earlier] = [t["id"] for t in admin.get("/api/tokens").json["data"] if t["name"] == "ada"]
    for tab, its_token in ((old, token), (new, token_for("ada"))):
        tab.open(its_token).follow()
        tab.wait_until(READS)

    admin.delete(f"/api/tokens/{earlier}")

    old.wait_until("followed === 'token_revoked'")
    new.wait_until(READS)
    assert old.page.evaluate(f"async () => {READS}") is False


def test_it_outlasts_an_outage_and_stops_when_told(web_app, app_tab, tenant, replica):
    web_app.context.set_offline(True)
    replica.follow()
    app_tab.wait_until("errors.length >= 2")
    assert set(app_tab.variable("errors")) == {"Unreachable"}

    web_app.context.set_offline(False)
    app_tab.wait_until(READS)
    tenant.delete("role", "nurse")
    app_tab.wait_until(f"!({READS})")

    app_tab.page.evaluate("stopping.abort()")
    app_tab.wait_until("followed === 'stopped' && !(await navigator.locks.query()).held.length")


def test_it_pulls_even_if_no_event_comes(app_tab, tenant, replica):
    app_tab.page.route("**/sync/v1/events*", lambda route: None)
    replica.follow(pull_every=0.3)
    app_tab.wait_until(READS)

    tenant.delete("role", "nurse")

    app_tab.wait_until(f"!({READS})")


def test_it_waits_as_long_as_a_busy_server_asks(app_tab, tenant, token):
    app_tab.page.clock.install()
    headers = {
        "Retry-After": "100",
        "Access-Control-Allow-Origin": "*",
        "Access-Control-Expose-Headers": "Retry-After",
    }
    app_tab.page.route("**/sync/v1/**", lambda route: route.fulfill(status=503, headers=headers))
    app_tab.open(token).follow()
    app_tab.wait_until("errors.length === 1")

    app_tab.page.clock.run_for(60_000)
    app_tab.page.unroute_all()
    assert app_tab.variable("errors.length") == 1
    app_tab.page.clock.run_for(60_000)

    app_tab.wait_until(READS)


def test_failing_flags_hold_up_no_revocation(app_tab, tenant, replica):
    replica.pull()
    tenant.put("role", "nurse", permissions=[])
    app_tab.page.route("**/sync/v1/pull?*feature_flag*", lambda route: route.abort())

    with pytest.raises(Unreachable):
        replica.pull()

    assert not replica.check("chart", "read")


def test_a_pull_that_began_before_a_wipe_does_not_undo_it(app_tab, replica):
    counts = app_tab.page.evaluate("Promise.all([replicas[0].pull(), replicas[0].wipe()])")

    assert (counts[0], replica.aggregates()) == (0, [])
    assert replica.pull() == 2
