"""A web application on another origin, whose page imports the browser replica from Syncstead.

replica = web_app.tab().open(token)       # has the Python replica's methods, and its errors
replica.pull(); replica.is_member("ada", "staff", include_inactive=False)
"""

import json

import pytest
from pydantic.alias_generators import to_camel

import syncstead_client
from tests.support.browser import PATIENCE_MS
from tests.support.http_server import LoopbackServer, Response
from tests.support.mirrored import wait_until

_PAGE = """<!doctype html>
<html lang="en"><title>Charts</title><link rel="icon" href="data:,">
<syncstead-freshness></syncstead-freshness>
<main><h1>Charts</h1><button>Open a chart</button></main>
<script type="module" src="/app.js"></script>
"""
_SCRIPT = """
import * as syncstead from "%s/static/replica/index.js";
Object.assign(window, { syncstead, replicas: [], changes: [], errors: [], secondsAhead: 0 });
"""
# Arguments travel as JSON, so that long numbers arrive as the feed's own would.
_CALL = r"""
async ([number, method, calls]) => {
  const exactly = (_, value, { source }) => (/^-?\d{17,}$/.test(source) ? BigInt(source) : value);
  const outcomes = [];
  for (const given of JSON.parse(calls, exactly)) {
    if (method === "open") given[0].clock = () => Date.now() + 1000 * secondsAhead;
    if (method === "pull") given.push((change) => changes.push(change));
    try {
      const answer = await (replicas[number] ?? syncstead.Replica)[method](...given);
      outcomes.push({ answer: method === "open" ? replicas.push(answer) - 1 : answer });
    } catch ({ name, message, reason, status }) {
      outcomes.push({ error: { name, message, reason, status } });
    }
  }
  return outcomes;
}
"""
_FOLLOW = """
([number, options]) => {
  window.stopping = new AbortController();
  window.followed = null;
  const { signal } = stopping;
  const onError = (error) => errors.push(error.name);
  replicas[number].follow((change) => changes.push(change), { ...options, signal, onError })
    .then(() => "stopped", (error) => error.reason ?? error.name)
    .then((outcome) => (window.followed = outcome));
}
"""


class StorageError(syncstead_client.ReplicaError):
    """Only a browser has it."""


def _as_exception(error):
    local = {"StorageError": StorageError, "TypeError": TypeError, "RangeError": ValueError}
    kind = local.get(error["name"]) or getattr(syncstead_client, error["name"])
    exception = kind.__new__(kind, error["message"])
    exception.reason, exception.status = error["reason"], error["status"]
    return exception


def _in_camel_case(options):
    return {to_camel(name): value for name, value in options.items()}


class BrowserReplica:
    def __init__(self, page, number):
        self.page, self.number = page, number

    def __getattr__(self, method):
        def call(*arguments, **options):
            given = [*arguments, _in_camel_case(options)] if options else arguments
            return self.each(method, [given])[0]

        return call

    def each(self, method, calls):
        """Many calls in one trip to the browser."""
        outcomes = self.page.evaluate(_CALL, [self.number, to_camel(method), json.dumps(calls)])
        if errors := [outcome["error"] for outcome in outcomes if "error" in outcome]:
            raise _as_exception(errors[0])
        return [outcome["answer"] for outcome in outcomes]

    def follow(self, **options):
        """Returns at once. The page's `followed` tells how it has ended."""
        self.page.evaluate(_FOLLOW, [self.number, _in_camel_case(options)])


class AppTab:
    def __init__(self, page, server_url):
        self.page, self.server_url = page, server_url

    def open(self, token, **options):
        options = {"url": self.server_url, "token": token} | options
        return BrowserReplica(self.page, BrowserReplica(self.page, None).open(**options))

    def variable(self, name):
        return self.page.evaluate(f"window.{name}")

    def wait_until(self, expression):
        """It may `await`, which Playwright's own waiting would take for true at once."""
        wait_until(lambda: self.page.evaluate(f"async () => {expression}"))

    def put_clock_ahead(self, seconds):
        self.page.evaluate("seconds => { window.secondsAhead = seconds; }", seconds)


class WebApp(LoopbackServer):
    """Its tabs share one browser profile. `files` may be replaced, or added to."""

    def __init__(self, context, server_url):
        self.context = context
        self.import_from(server_url)
        self.headers = {}
        self.crashes = []
        super().__init__()

    def import_from(self, server_url):
        self.server_url = server_url
        self.files = {"/": _PAGE, "/app.js": _SCRIPT % server_url}

    def respond(self, request):
        if request.path not in self.files:
            return Response(status=404)
        kind = "text/javascript" if request.path.endswith(".js") else "text/html"
        return Response(
            self.files[request.path].encode(), 200, {"Content-Type": kind, **self.headers}
        )

    def tab(self):
        page = self.context.new_page()
        page.on("pageerror", lambda error: self.crashes.append(str(error)))
        page.goto(self.url)
        return AppTab(page, self.server_url)


@pytest.fixture
def web_app(chromium, live_server):
    """Import it with the two fixtures that it takes."""
    with chromium.new_context(timezone_id="Pacific/Auckland") as context:
        context.set_default_timeout(PATIENCE_MS)
        with WebApp(context, live_server) as serving:
            yield serving
    assert serving.crashes == []
