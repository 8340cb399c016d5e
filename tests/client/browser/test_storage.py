import secrets

import pytest

from syncstead_client import Wiped
from tests.support.web_app import StorageError


@pytest.fixture
def devtools(web_app, app_tab):
    session = web_app.context.new_cdp_session(app_tab.page)
    return lambda command, **more: session.send(command, {"origin": web_app.url, **more})


def add_bulky_users(tenant, count):
    tenant.put_each("user", {f"u-{n}": {"photo": secrets.token_hex(20_000)} for n in range(count)})


def test_a_full_disk_leaves_the_copy_and_its_cursor_and_still_lets_it_wipe(
    tenant, app_tab, token, devtools, revoke, stored_text
):
    devtools("Storage.overrideQuotaForOrigin", quotaSize=300_000)
    tenant.put("user", "first")
    replica = app_tab.open(token)
    replica.pull()
    add_bulky_users(tenant, 40)

    with pytest.raises(StorageError, match="is full") as raised:
        replica.pull()

    assert raised.value.reason == "full"
    assert [user["externalId"] for user in replica.list("tenant.user")] == ["first"]
    assert replica.check("chart", "read")
    devtools("Storage.overrideQuotaForOrigin")
    assert replica.pull() == 40

    devtools("Storage.overrideQuotaForOrigin", quotaSize=1)
    revoke("ada")
    with pytest.raises(Wiped):
        replica.pull()
    assert "nurse" not in stored_text()
    assert replica.freshness()["wiped"] == "token_revoked"


def test_a_snapshot_that_does_not_fit_shows_none_of_its_pages(tenant, app_tab, token, devtools):
    devtools("Storage.overrideQuotaForOrigin", quotaSize=300_000)
    add_bulky_users(tenant, 40)
    replica = app_tab.open(token, page_size=2, aggregates=["tenant.user"])

    with pytest.raises(StorageError):
        replica.pull()

    assert app_tab.variable("changes.length") > 0
    assert (replica.list("tenant.user"), replica.aggregates()) == ([], [])


def test_refused_storage_is_named_at_opening(web_app, token):
    web_app.headers = {
        "Content-Security-Policy": "sandbox allow-scripts",
        "Access-Control-Allow-Origin": "*",
    }

    with pytest.raises(StorageError, match="does not let this site use IndexedDB") as raised:
        web_app.tab().open(token)

    assert raised.value.reason == "refused"


def test_clearing_the_sites_data_denies_until_the_next_pull(replica, devtools, app_tab):
    replica.pull()
    assert replica.check("chart", "read")

    devtools("Storage.clearDataForOrigin", storageTypes="indexeddb")

    app_tab.wait_until("!(await replicas[0].check('chart', 'read'))")
    assert replica.pull() == 2
    assert replica.check("chart", "read")


_KEEP_ASKING = """() => {
  const [replica] = replicas;
  const keepAsking = async (ask) => {
    while (!window.isEnough) await ask().catch((error) => errors.push(error.message));
  };
  const questions = [() => replica.list("tenant.user"), () => replica.pull()];
  window.asking = Promise.all(questions.map(keepAsking));
}"""


def test_clearing_the_sites_data_fails_nothing_that_is_under_way(replica, devtools, app_tab):
    app_tab.page.evaluate(_KEEP_ASKING)

    for _ in range(30):
        devtools("Storage.clearDataForOrigin", storageTypes="indexeddb")
        replica.list("tenant.user")
    app_tab.page.evaluate("() => { window.isEnough = true; return asking; }")

    assert app_tab.variable("errors") == []
    replica.pull()
    assert replica.check("chart", "read")
