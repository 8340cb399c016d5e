import pytest
from playwright.sync_api import expect

from app.core.database import action, sql, workspace_scope
from tests.support.clinic import add_clinic
from tests.support.feed import Source
from tests.support.mirrored import wait_until

MARKUP = "<i id=\"x\" onclick='y'>"
PHONE = {"width": 375, "height": 800}


@pytest.fixture
def tab(app, workspace_id, tab):
    """At the list of the clinic's memberships."""
    add_clinic(app)
    tab.log_in()
    tab.click("Followers")
    tab.click("Try a device")
    return tab


def choose(tab, name):
    tab.page.get_by_role("row").filter(has_text=name).get_by_role("button").click()


def try_as(tab, name):
    choose(tab, name)
    banner_is(tab, "fresh")


def banner_is(tab, level):
    expect(tab.page.locator("syncstead-freshness")).to_have_attribute("level", level)


def go_offline(tab):
    tab.click("Go offline")
    tab.sees("Come back online")


def databases(page):
    return page.evaluate("async () => (await indexedDB.databases()).map(({name}) => name)")


def trial_subjects(api):
    return [token["subject"] for token in api.get("/api/tokens").json["data"] if token["subject"]]


def test_the_device_and_the_server_answer_side_by_side(tab):
    expect(tab.page.locator(".menu [aria-current]")).to_have_text("Followers")
    tab.check_accessibility()
    try_as(tab, "Ada Example")
    for held in ("Nurse", "North ward (clinic.north)", "dictation: true", "video_visits: false"):
        tab.sees(held)

    for example, answer in {
        "edit chart ward: clinic.north": "allowed The role nurse allows it.",
        "edit chart ward: clinic.south": "denied The condition in the role nurse does not hold.",
        "sign prescription": "denied No live role of the subject has this permission.",
    }.items():
        tab.click(example)
        expect(tab.page.locator("#device-answer")).to_have_text(f"The device: {answer}")
        expect(tab.page.locator("#server-answer")).to_have_text(f"The server: {answer}")
    tab.check_accessibility()

    for bad in ("{ward: 1}", "[]", "null", "3"):
        tab.click("read chart")
        tab.sees("The server: allowed")
        tab.page.get_by_label("Attributes, as JSON").fill(bad)
        tab.click("Check")
        tab.sees("This is not a JSON object.")
        expect(tab.page.locator("#answers")).to_be_hidden()


def test_offline_it_sends_nothing_ages_and_opens_its_bundle(tab):
    try_as(tab, "Ada Example")
    tab.click("Get a licence")
    tab.sees("The device has a licence")
    go_offline(tab)
    requests = []
    tab.page.on("request", lambda request: requests.append(request.url))
    tab.page.set_viewport_size(PHONE)

    for span, level in (
        ("15 minutes", "warning"),
        ("1 hour", "outdated"),
        ("24 hours", "critical"),
    ):
        tab.click(span)
        banner_is(tab, level)
        for scheme in ("light", "dark"):
            tab.page.emulate_media(color_scheme=scheme)
            tab.check_accessibility()
    tab.click("read chart")
    tab.sees("The device: allowed")
    tab.sees("The server: not asked")
    tab.click("Open the bundle")
    tab.sees("The bundle is open, offline")
    tab.sees("aiTutorEnabled: true")
    expect(tab.page.get_by_role("button", name="Get a licence")).to_be_disabled()
    assert [url for url in requests if "/static/" not in url] == []

    tab.click("Come back online")
    banner_is(tab, "fresh")


def test_a_change_reaches_it_only_online_and_text_stays_text(app, workspace_id, tab):
    school = Source(app, workspace_id, "school")
    school.put("role", MARKUP, permissions=[{"resource": MARKUP, "action": "x" * 200}])
    school.put("feature_flag", "f", flag=MARKUP, value=2**60)
    school.put("membership", MARKUP, userId=MARKUP, status="active", roleIds=[MARKUP])
    tab.page.goto("/followers/device?connector=school")
    tab.page.set_viewport_size(PHONE)
    try_as(tab, MARKUP)
    expect(tab.page.locator("#held-roles")).to_have_text(MARKUP)
    tab.sees(str(2**60))
    school.put("feature_flag", "f", flag=MARKUP, value="on")
    tab.sees(f'{MARKUP}: "on"')

    go_offline(tab)
    school.put("membership", MARKUP, userId=MARKUP, status="suspended")
    tab.page.locator("[data-act=example]").click()
    tab.sees(f"The role {MARKUP} allows it.")
    assert tab.page.locator("#x").count() == 0
    tab.check_accessibility()
    tab.click("Come back online")
    banner_is(tab, "blocked")


def test_an_invited_subject_is_denied_and_gets_no_licence(tab):
    tab.expected.append("status of 403")
    try_as(tab, "Eve Pretend")

    tab.click("read chart")
    tab.click("Get a licence")

    tab.sees("The server: denied")
    expect(tab.page.locator("#license")).to_have_text(
        "No licence was given The subject has no live, active membership."
    )


def test_the_barrier_of_a_suspended_subject_has_a_way_out(tab):
    choose(tab, "Finn Fictional")

    expect(tab.page.get_by_role("heading", name="This membership is suspended")).to_be_visible()
    tab.page.emulate_media(color_scheme="dark")
    tab.check_accessibility()
    tab.page.locator("[slot=membership_suspended] a").click()

    try_as(tab, "Ben Sample")
    tab.sees("South ward")


def test_an_expired_token_is_explained(app, workspace_id, tab):
    tab.expected.append("status of 401")
    try_as(tab, "Ada Example")
    go_offline(tab)
    with app.app_context(), workspace_scope(workspace_id), action():
        sql("UPDATE api_token SET expires_at = created_at")

    tab.click("Come back online")

    expect(tab.page.get_by_role("heading", name="This device's token has ended")).to_be_visible()
    expect(tab.page.locator("#held-roles")).to_have_text("None")


def test_it_answers_while_the_server_is_down_and_says_so(tab):
    tab.expected.append("ERR_CONNECTION_REFUSED")
    try_as(tab, "Ada Example")
    go_offline(tab)
    tab.page.route("**/sync/v1/**", lambda route: route.abort("connectionrefused"))

    tab.click("Come back online")
    tab.sees("The device answers from its copy, and keeps trying.")
    tab.click("read chart")
    tab.sees("The device: allowed")
    expect(tab.page.locator("#server-answer")).to_contain_text("Syncstead cannot be reached.")
    tab.click("Get a licence")
    expect(tab.page.locator("#license")).to_contain_text("Syncstead cannot be reached.")

    tab.page.unroute("**/sync/v1/**")
    expect(tab.page.locator("#trouble")).to_be_hidden()


@pytest.mark.parametrize("way", ["Overview", "Choose someone else", "closing the tab"])
def test_leaving_erases_the_copy_and_revokes_the_token(tab, api, way):
    witness = tab.page.context.new_page()
    witness.goto("/followers")
    tab.page.bring_to_front()
    try_as(tab, "Ada Example")
    assert (len(databases(witness)), trial_subjects(api)) == (1, ["ada"])

    if way == "closing the tab":
        tab.page.close(run_before_unload=True)
    else:
        tab.click(way)

    wait_until(lambda: (databases(witness), trial_subjects(api)) == ([], []))


def test_the_page_erases_what_a_crash_left_but_not_another_tabs_copy(tab):
    try_as(tab, "Ada Example")
    in_use = databases(tab.page)
    tab.page.evaluate(
        """async () => {
            const { Replica } = await import("/static/replica/index.js");
            const left = { url: location.origin, token: "x", name: "dashboard-trial crashed" };
            await (await Replica.open(left)).close();
        }"""
    )
    assert len(databases(tab.page)) == 2

    tab.page.context.new_page().goto("/followers/device")

    wait_until(lambda: databases(tab.page) == in_use)
    tab.click("read chart")
    tab.sees("The device: allowed")


def test_without_https_it_says_so_and_offers_no_trial(tab, live_server):
    # Browsers trust loopback, so the test's own server is shown under another name.
    plain = "http://dashboard.test"
    tab.expected.append("Cross-Origin-Opener-Policy header has been ignored")

    def from_the_live_server(route):
        address = route.request.url.replace(plain, live_server)
        route.fulfill(response=tab.page.request.get(address))

    tab.page.route(f"{plain}/**", from_the_live_server)
    tab.page.goto(f"{plain}/followers/device")

    tab.sees("This page needs HTTPS")
    expect(tab.page.get_by_role("button", name="Try")).to_have_count(0)
    tab.check_accessibility()
