"""The browser replica, in a Chromium with a profile on disk, on a page of another origin.

Also /sync/v1/check, which answers the same question without a replica.
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from threading import Thread
from typing import TYPE_CHECKING

from bench.deployment import running_deployment
from bench.followed import ALLOWED, PATIENCE_SECONDS, Followed, access_records, require, user
from bench.report import p95_ms, report, report_absence

if TYPE_CHECKING:
    from playwright.sync_api import Page

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome")
_OPEN = """async (options) => {
  const { Replica } = await import(`${options.url}/static/replica/index.js`);
  window.replica = await Replica.open(options);
}"""
_TIME_A_PULL = """async () => {
  const began = performance.now();
  await replica.pull();
  return (performance.now() - began) / 1000;
}"""
# Each in a task of its own, as a page would ask. With `pullsFirst`, the copy has just been written.
_TIME_CHECKS = """async ([question, count, pullsFirst]) => {
  const seconds = [];
  while (seconds.length < count) {
    await (pullsFirst ? replica.pull() : new Promise((resolve) => setTimeout(resolve)));
    const began = performance.now();
    if (!(await replica.check(...question))) throw new Error("The timed check should allow.");
    seconds.push((performance.now() - began) / 1000);
  }
  return seconds;
}"""
# A change's `occurredAt` is taken just before its commit, by this machine's clock.
_FOLLOW = """() => {
  window.delays = [];
  replica.follow((change) => delays.push((Date.now() - Date.parse(change.occurredAt)) / 1000));
}"""


def measure_browser(memberships: int) -> None:
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None or find_spec("playwright") is None:
        report_absence("The browser replica", "it needs Chromium on PATH, and Playwright")
        return
    with running_deployment() as deployment:
        followed, records = Followed(deployment.api), access_records()
        for resource_type, of_type in records.items():
            followed.push(resource_type, of_type)
        followed.push("user", [user(number) for number in range(5000)])
        token = followed.token(*records)
        deployment.come_to_rest()
        with _page_of_another_origin(program) as page:
            _device(page, followed, token)
            _snapshot(page, followed)
            _commit_to_browser(page, followed)
        _check_on_server(followed, token, 1)
        others = [{"externalId": f"m-{n}", "attributes": {"userId": n}} for n in range(memberships)]
        followed.push("membership", others[1:])
        deployment.come_to_rest()
        _check_on_server(followed, token, memberships)


def _device(page: "Page", followed: Followed, token: str) -> None:
    page.evaluate(_OPEN, {"url": followed.url, "token": token})
    require(page.evaluate("replica.pull()") == 272, "the device lacks records")
    stored = page.evaluate("navigator.storage.estimate()")["usage"]
    report("Browser: a device's 272 records", stored / 1000, "KB", ("under", 500))
    seconds = page.evaluate(_TIME_CHECKS, [ALLOWED, 2000, False])
    report("Browser: a permission check, p95", p95_ms(seconds), "ms", ("under", 1))
    seconds = page.evaluate(_TIME_CHECKS, [ALLOWED, 40, True])
    report("Browser: the first check after a pull, p95", p95_ms(seconds), "ms")


def _snapshot(page: "Page", followed: Followed) -> None:
    seconds = []
    for name in "abc":
        options = {"url": followed.url, "token": followed.token("user"), "name": name}
        page.evaluate(_OPEN, options)
        seconds.append(page.evaluate(_TIME_A_PULL))
        held = page.evaluate(f"replica.list('{followed.slug}.user').then((all) => all.length)")
        require(held == 5000, "the snapshot is short")
    report("Browser: a snapshot of 5,000, median", median(seconds), "s", ("under", 2))


def _commit_to_browser(page: "Page", followed: Followed) -> None:
    page.evaluate(_FOLLOW)
    for number in range(40):
        followed.push("user", [user(number) | {"displayName": "Renamed"}])
        page.wait_for_function(f"delays.length > {number}", timeout=1000 * PATIENCE_SECONDS)
    delays = page.evaluate("delays")
    report(
        "Browser: from commit to a following replica, p95", p95_ms(delays), "ms", ("under", 2000)
    )


def _check_on_server(followed: Followed, token: str, memberships: int) -> None:
    body = dict(zip(("resource", "action", "attributes"), ALLOWED, strict=True))
    headers, seconds = {"Authorization": f"Bearer {token}"}, []
    for _ in range(200):
        began = time.perf_counter()
        answer = followed.api.post("/sync/v1/check", json=body, headers=headers)
        seconds.append(time.perf_counter() - began)
        require(answer.json().get("allowed"), "the check that is timed should allow")
    report(f"/sync/v1/check, memberships: {memberships:,}, p95", p95_ms(seconds), "ms")


class _QuietFiles(SimpleHTTPRequestHandler):
    def log_message(self, *arguments: object) -> None:
        pass


@contextmanager
def _page_of_another_origin(program: str) -> Iterator["Page"]:
    from playwright.sync_api import sync_playwright

    with TemporaryDirectory() as site, TemporaryDirectory() as profile:
        (Path(site) / "index.html").write_text("<!doctype html><title>An application</title>")
        files = partial(_QuietFiles, directory=site)
        with (
            ThreadingHTTPServer(("127.0.0.1", 0), files) as server,
            sync_playwright() as playwright,
        ):
            Thread(target=server.serve_forever, daemon=True).start()
            quiet = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
            launch = playwright.chromium.launch_persistent_context
            try:
                with launch(profile, executable_path=program, args=quiet) as browser:
                    browser.pages[0].goto(f"http://127.0.0.1:{server.server_port}/")
                    yield browser.pages[0]
            finally:
                server.shutdown()
