from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from app.accounts.workspaces import set_suspended
from syncstead_client import Unreachable, Wiped
from tests.support.http_server import LoopbackServer, Response
from tests.support.mirrored import wait_until


class Proxy(LoopbackServer):
    """Passes pulls on while it is up, and never an event."""

    def __init__(self, target):
        self.target = urlsplit(target).netloc
        self.up = True
        self.refuses = lambda request: False
        super().__init__()

    def respond(self, request):
        if not self.up:
            return Response(status=502)
        if self.refuses(request):
            return Response(status=404)
        if request.path.endswith("/events"):
            return Response(wire=self._silence())
        connection = HTTPConnection(self.target)
        connection.request("GET", request.target, headers=dict(request.headers))
        with connection.getresponse() as answer:
            return Response(answer.read(), answer.status)

    def _silence(self):
        yield b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
        self.stopping.wait()


def test_it_follows_changes_and_resets_while_another_thread_checks(admin, tenant, replica, follow):
    changes = []
    following = follow(replica, on_change=changes.append)
    wait_until(lambda: replica.check("chart", "read"))

    def allowed_throughout_until_it_has(external_id):
        assert replica.check("chart", "read")
        return replica.get("tenant.role", external_id)

    for number in range(3):
        tenant.put("role", f"r-{number}")
        wait_until(lambda: allowed_throughout_until_it_has(f"r-{number}"))  # noqa: B023
        admin.post("/api/connectors/tenant/feed/reset")
    tenant.delete("role", "nurse")

    wait_until(lambda: not replica.check("chart", "read"))
    assert {"type": "resync", "aggregate": "tenant.role"} in changes
    assert not following.done()


def test_it_wipes_at_a_suspension_refills_after_it_and_ends_at_a_revocation(
    app, tenant, replica, follow, revoke
):
    following = follow(replica)
    wait_until(lambda: replica.check("chart", "read"))
    for suspended in (True, False):
        with app.app_context():
            set_suspended("default", suspended)
        wait_until(lambda: bool(replica.list("tenant.role")) != suspended)  # noqa: B023
    for status in ("suspended", "active"):
        tenant.put("membership", "m-ada", userId="ada", roleIds=["nurse"], status=status)
        wait_until(lambda: bool(replica.list("tenant.role")) == (status == "active"))  # noqa: B023

    revoke("ada")

    with pytest.raises(Wiped, match="revoked"):
        following.result(60)
    assert replica.aggregates() == []


def test_it_outlasts_an_outage_and_pulls_even_if_no_event_comes(
    tenant, open_replica, follow, live_server
):
    with Proxy(live_server) as proxy:
        proxy.up = False
        replica = open_replica(proxy.url, aggregates=["tenant.role"])
        follow(replica, pull_every=0.3)
        wait_until(lambda: len(proxy.requests) >= 4)
        proxy.up = True
        del proxy.requests[:]
        wait_until(lambda: any(request.path.endswith("/events") for request in proxy.requests))

        for name in ("clerk", "porter"):
            tenant.put("role", name)
            wait_until(lambda: replica.get("tenant.role", name))  # noqa: B023


def test_it_pulls_through_a_proxy_that_does_not_pass_the_keys(tenant, open_replica, live_server):
    with Proxy(live_server) as proxy:
        proxy.refuses = lambda request: request.path == "/sync/v1/keys"

        assert open_replica(proxy.url).pull() == 2

    assert proxy.requests[-1].path == "/sync/v1/keys"


def test_failing_flags_hold_up_no_revocation(tenant, open_replica, live_server):
    with Proxy(live_server) as proxy:
        replica = open_replica(proxy.url)
        replica.pull()
        tenant.put("role", "nurse", permissions=[])
        proxy.refuses = lambda request: "feature_flag" in request.target

        with pytest.raises(Unreachable):
            replica.pull()

    assert not replica.check("chart", "read")


def test_a_pull_that_began_before_a_wipe_does_not_undo_it(tenant, open_replica, live_server):
    with Proxy(live_server) as proxy:
        replica = open_replica(proxy.url)
        proxy.refuses = lambda request: len(proxy.requests) == 1 and replica.wipe()

        assert (replica.pull(), replica.aggregates()) == (0, [])
        assert replica.pull() == 2
