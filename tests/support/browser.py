"""A real Chromium on a live server. Import the fixtures into a folder's conftest.py."""

import os
import shutil
import threading

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright
from werkzeug.serving import WSGIRequestHandler, make_server

from tests.support.dashboard import PASSWORD, add_user

PATIENCE_MS = 30_000
# The headless shell opens a tab with much less work.
_PROGRAMS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Tab:
    """A Playwright `page`, which is watched for console errors."""

    def __init__(self, app, page):
        self.app = app
        self.page = page
        self.errors = []
        # Chromium logs every 4xx and 5xx. A form with errors is a 422; add others that you expect.
        self.expected = ["status of 422"]
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", self._note)

    def _note(self, message):
        if message.type == "error" and not any(text in message.text for text in self.expected):
            self.errors.append(f"{message.text} at {message.location['url']}")

    def log_in(self, role="admin"):
        email = add_user(self.app, role)
        self.page.goto("/login")
        self.page.get_by_label("Email").fill(email)
        self.page.get_by_label("Password").fill(PASSWORD)
        self.click("Log in")
        self.page.wait_for_url("/")

    def click(self, name):
        """The first button or link with exactly this name."""
        button = self.page.get_by_role("button", name=name, exact=True)
        button.or_(self.page.get_by_role("link", name=name, exact=True)).first.click()

    def confirm(self):
        self.page.locator("#confirmation [value=yes]").click()

    def sees(self, text):
        expect(self.page.locator("body")).to_contain_text(text, use_inner_text=True)

    def check_accessibility(self):
        """Fails on a serious axe-core finding, or if the page is wider than its window."""
        self.page.wait_for_load_state()
        serious = [
            (finding["id"], [node["html"][:200] for node in finding["nodes"][:3]])
            for finding in Axe().run(self.page).response["violations"]
            if finding["impact"] in ("serious", "critical")
        ]
        assert serious == [], f"{self.page.url}: {serious}"
        overflow = self.page.evaluate("document.documentElement.scrollWidth - innerWidth")
        assert overflow <= 0, f"{self.page.url} is {overflow} px too wide"


class _SilentHandler(WSGIRequestHandler):
    def log(self, *arguments):
        pass


def _program():
    return next(filter(None, map(shutil.which, _PROGRAMS)), None)


def browser_with_profile(chromium, folder):
    """Another Chromium, which keeps its storage and its cache in that folder."""
    launch = chromium.browser_type.launch_persistent_context
    return launch(folder, executable_path=_program(), args=_QUIET)


# Not for the whole session: while Playwright runs, its event loop occupies the thread.
@pytest.fixture(scope="module")
def chromium():
    program = _program()
    if program is None:
        refuse = pytest.fail if os.environ.get("CI") else pytest.skip
        refuse("Browser tests need Chromium on PATH. On Debian: apt-get install chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        yield browser
        browser.close()


@pytest.fixture
def live_server(app):
    """The address at which `app` is served."""
    server = make_server("127.0.0.1", 0, app, threaded=True, request_handler=_SilentHandler)
    thread = threading.Thread(target=server.serve_forever, args=(0.05,))
    thread.start()
    yield f"http://127.0.0.1:{server.port}"
    server.shutdown()
    thread.join()


@pytest.fixture
def tab(chromium, app, live_server):
    context = chromium.new_context(base_url=live_server, locale="en-GB", timezone_id="Europe/Oslo")
    context.set_default_timeout(PATIENCE_MS)
    opened = Tab(app, context.new_page())
    yield opened
    context.close()
    assert opened.errors == [], opened.errors
