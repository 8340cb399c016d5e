"""The examples of docs/checks.md, replica.md and browser.md, run as they are printed."""

import json
import re
import shutil
import subprocess
import sys
from hashlib import sha256
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from app.ingest.push.drain import drain
from tests.support.api_client import client_with, create_token
from tests.support.browser import browser_with_profile
from tests.support.commands import CHECKOUT
from tests.support.http_server import LoopbackServer, Response
from tests.support.mirrored import wait_until
from tests.support.tcp_relay import tcp_relay
from tests.support.web_app import WebApp

BUNDLE = sha256(b"Anatomy").hexdigest()
_WITH_A_REPLICA = """async ([url, method, ...given]) => {
  const { Replica } = await import(`${url}/static/replica/index.js`);
  return (await Replica.open({ url, token: localStorage.token }))[method](...given);
}"""


def examples_of(page):
    text = (CHECKOUT / "docs" / f"{page}.md").read_text()
    return re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def run(tmp_path):
    def run_python(script, url, **tokens):
        variables = {"PYTHONPATH": CHECKOUT / "client" / "src", "SYNCSTEAD_URL": url, **tokens}
        command = [sys.executable, "-S", "-c", script]
        return subprocess.check_output(command, env=variables, cwd=tmp_path, text=True, timeout=60)

    return run_python


@pytest.fixture
def token(app, workspace_id, admin, live_server, run):
    admins = create_token(app, workspace_id, "admin")
    printed = run(examples_of("checks")[0], live_server, SYNCSTEAD_TOKEN=admins)
    connector_id = admin.get("/api/connectors/tenant").json["id"]
    with app.app_context():
        drain(connector_id, 60)
    return printed


def test_the_server_answers_what_the_docs_say(app, token):
    _, command, printed = examples_of("checks")

    answer = client_with(app, token.strip()).post("/sync/v1/check", data=command.split("'")[1])

    assert answer.json == json.loads(printed)


def test_python_prints_what_the_docs_say_online_and_offline(live_server, token, run):
    on_the_tablet, printed = examples_of("replica")

    assert run(on_the_tablet, live_server, DEVICE_TOKEN=token) == printed
    with LoopbackServer(lambda request: Response(wire=[])) as hanging_up:
        assert run(on_the_tablet, hanging_up.url, DEVICE_TOKEN=token) == printed


def test_the_page_answers_and_mounts_with_both_servers_gone_and_the_browser_restarted(
    chromium, live_server, token, tmp_path
):
    _, html, worker, _ = examples_of("browser")
    profile = tmp_path / "profile"
    with tcp_relay(urlsplit(live_server).port) as relay:
        url = f"http://127.0.0.1:{relay.port}"
        with browser_with_profile(chromium, profile) as browser, WebApp(browser, url) as site:
            page = site.tab().page
            page.evaluate("token => { localStorage.token = token; }", token)
            site.files = {
                "/": html.replace("https://syncstead.example.com", url),
                "/offline.js": worker,
            }
            page.reload()
            expect(page.locator("output")).to_have_text("You may edit this chart.")
            text = page.evaluate(_WITH_A_REPLICA, [url, "requestLicense", "anatomy", BUNDLE])
            wait_until(lambda: page.evaluate("caches.match(location.href).then(Boolean)"))
            page.evaluate("navigator.serviceWorker.ready")
    shutil.rmtree(profile / "Default" / "Cache")

    with browser_with_profile(chromium, profile) as browser:
        page = browser.new_page()
        page.goto(site.url)

        expect(page.locator("output")).to_have_text("You may edit this chart.")
        assert page.evaluate(_WITH_A_REPLICA, [url, "mount", text, BUNDLE])["offlineEnabled"]
        with pytest.raises(Exception, match="cannot be reached"):
            page.evaluate(_WITH_A_REPLICA, [url, "pull"])


def test_without_a_service_worker_the_module_still_loads_while_syncstead_is_gone(
    chromium, live_server, token, tmp_path
):
    with WebApp(None, "") as site:
        with tcp_relay(urlsplit(live_server).port) as relay:
            site.import_from(f"http://127.0.0.1:{relay.port}")
            with browser_with_profile(chromium, tmp_path / "profile") as site.context:
                site.tab().open(token).pull()

        with browser_with_profile(chromium, tmp_path / "profile") as site.context:
            for _ in range(2):
                tab = site.tab()
                tab.page.reload()
                assert tab.open(token).check("chart", "edit", {"ward": "clinic.north.3"})


def test_mounting_without_the_extra_says_what_to_install(live_server, token, run):
    script = f"""
import os, syncstead_client
replica = syncstead_client.Replica({live_server!r}, os.environ["DEVICE_TOKEN"], ":memory:")
replica.pull()
try:
    replica.mount(replica.request_license("anatomy", {BUNDLE!r}), {BUNDLE!r})
except syncstead_client.ReplicaError as error:
    print(error)
"""

    assert "extra `licenses`" in run(script, live_server, DEVICE_TOKEN=token)
