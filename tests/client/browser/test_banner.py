from datetime import timedelta

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from app.accounts.workspaces import set_suspended
from app.core.clock import now
from syncstead_client import Wiped

YELLOW, ORANGE, RED = "rgb(255, 243, 176)", "rgb(255, 217, 179)", "rgb(255, 210, 207)"


@pytest.fixture
def app_tab(web_app, live_server):
    web_app.headers = {
        "Content-Security-Policy": f"default-src 'self' {live_server}; img-src data:"
    }
    return web_app.tab()


def test_it_turns_yellow_orange_and_red_as_the_copy_ages(tenant, app_tab, replica):
    element, banner = (
        app_tab.page.locator("syncstead-freshness"),
        app_tab.page.get_by_role("status"),
    )
    expect(banner).to_contain_text("not been loaded yet")
    replica.pull()
    expect(element).to_have_attribute("level", "fresh")
    expect(banner).to_be_hidden()

    for minutes, words, colour in (
        (15, "15 minutes", YELLOW),
        (60, "an hour", ORANGE),
        (1440, "a day", RED),
    ):
        app_tab.put_clock_ahead(60 * minutes)
        expect(banner).to_contain_text(f"over {words} old")
        expect(banner).to_have_css("background-color", colour)
        assert Axe().run(app_tab.page).violations_count == 0

    tenant.succeeded_at(now() - timedelta(hours=2))
    replica.pull()
    expect(banner).to_contain_text("behind its source")
    expect(banner).to_have_css("background-color", ORANGE)


def test_a_suspension_blocks_the_page_also_after_a_reload_until_it_ends(
    app, web_app, app_tab, token, replica
):
    page = app_tab.page
    web_app.files["/"] = web_app.files["/"].replace(
        "</syncstead-freshness>", '<b slot="workspace_suspended">Stengt</b></syncstead-freshness>'
    )
    barrier = page.get_by_role("alertdialog")
    takes_focus = "button => { button.focus(); return button.matches(':focus'); }"
    replica.pull()
    with app.app_context():
        set_suspended("default", True)
    with pytest.raises(Wiped):
        replica.pull()

    expect(barrier).to_contain_text("This workspace is suspended")
    for _ in range(3):
        page.keyboard.press("Escape")
    expect(barrier).to_be_visible()
    assert not page.locator("button").evaluate(takes_focus)

    page.reload()
    replica = app_tab.open(token)
    expect(page.get_by_text("Stengt")).to_be_visible()

    with app.app_context():
        set_suspended("default", False)
    replica.pull()
    expect(barrier).to_be_hidden()
    assert page.locator("button").evaluate(takes_focus)


def test_it_watches_the_replica_that_it_is_given(app_tab, token, replica):
    replica.pull()
    app_tab.open(token, name="never pulled")
    element = app_tab.page.locator("syncstead-freshness")
    expect(element).to_have_attribute("level", "never")

    element.evaluate("element => { element.replica = replicas[0]; }")

    expect(element).to_have_attribute("level", "fresh")
