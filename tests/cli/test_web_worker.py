"""Clients that are slow, silent or too many, against real gunicorn."""

import json
import resource
import select
import socket
import sys
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection, HTTPResponse

import psycopg
import pytest

from tests.support.api_client import api_client, created
from tests.support.commands import Syncstead, free_port
from tests.support.event_stream import EventStream
from tests.support.mirrored import wait_until
from tests.support.sources import Shop, products

MEGABYTE = 2**20
FORM = "Content-Type: application/x-www-form-urlencoded"


class Server:
    def __init__(self, port, worker, stack):
        self.address, self.url = ("127.0.0.1", port), f"http://127.0.0.1:{port}"
        self.worker, self._stack = worker, stack

    def connect(self, sent=b""):
        client = self._stack.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        client.settimeout(40)
        client.connect(self.address)
        client.sendall(sent)
        return client

    def status_of(self, path):
        return answer_on(self.connect(head(f"GET {path}", "Connection: close")))[0].status

    def holds(self, clients):
        """How many of them the worker has open."""
        ports = {one.raddr.port for one in self.worker.net_connections() if one.raddr}
        return sum(client.getsockname()[1] in ports for client in clients)


@contextmanager
def serving(environment, **options):
    port = free_port()
    variables = environment | {"WEB_CONCURRENCY": "1"}
    gunicorn = Syncstead(variables, (sys.executable, "-m", "gunicorn"), **options)
    arguments = ("--config", "python:app.cli.gunicorn_config", "--bind", f"127.0.0.1:{port}")
    with gunicorn.running(*arguments, "wsgi:app") as web, ExitStack() as stack:
        web.wait_until_ready(f"http://127.0.0.1:{port}")
        yield Server(port, web.family()[0], stack)
        assert "Traceback" not in web.log


@pytest.fixture
def shop(app, workspace_id):
    return Shop(api_client(app, workspace_id))


def head(line, *headers):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: localhost", *headers, "", ""]).encode()


def answer_on(client):
    with HTTPResponse(client) as answer:
        answer.begin()
        return answer, answer.read()


def token_for(shop, scope, **fields):
    asked = {"name": scope, "scopes": [scope], **fields}
    return created(shop.admin.post("/api/tokens", json=asked))["token"]


def unread_export(server, shop):
    """Of more than the kernel's buffers take."""
    shop.finish(shop.full(products(*range(8), text="x" * MEGABYTE)))
    admin = f"Authorization: Bearer {token_for(shop, 'admin')}"
    client = server.connect(head(f"GET {shop.path}/export?format=jsonl", admin))
    assert client.recv(12) == b"HTTP/1.1 200"
    return client


def check_that_a_refused_body_is_not_read_but_its_sender_sees_why(server, shop):
    bearer = {"Authorization": f"Bearer {shop.token}"}
    form = {"Content-Type": "multipart/form-data; boundary=x"}
    webhook, push = f"/api/webhooks/{shop.id}", f"{shop.project}/sync/full"
    large = bytes(33 * MEGABYTE)
    for path, headers, body, status in [
        (webhook, {}, large, 413),
        (webhook, {}, iter([large]), 413),
        (push, bearer, iter([large]), 413),
        (push, {}, large, 401),
        ("/api/nothing", {}, iter([large]), 404),
        ("/login", form, large, 413),
        ("/login", form, iter([large]), 413),
    ]:
        # It reads no answer before it has sent everything.
        client = HTTPConnection(*server.address, timeout=40)
        client.request("POST", path, body, headers)
        with client.getresponse() as answer:
            assert (answer.status, answer.headers["Connection"]) == (status, "close")

    # A small one is skipped, and is not taken for the next request.
    skipped = head("GET /api/nothing")
    client = server.connect(head(f"POST {push}", f"Content-Length: {len(skipped)}") + skipped)
    assert answer_on(client)[0].status == 401
    client.sendall(head("GET /healthz"))
    assert answer_on(client)[0].status == 200

    client.sendall(head("GET /healthz", *(f"X-{n}: {'x' * 8000}" for n in range(6))))
    assert answer_on(client)[0].status == 431

    for framing in ("Content-Length: 99", "Transfer-Encoding: chunked"):
        client = server.connect(head("POST /login", FORM, framing) + b"5\r\na=b")
        client.shutdown(socket.SHUT_WR)
        assert b"was cut off" in answer_on(client)[1]


def check_that_clients_that_stall_or_dribble_are_dropped(server, shop):
    push, bearer = f"POST {shop.project}/sync/full", f"Authorization: Bearer {shop.token}"
    idle = server.connect(head("GET /healthz"))
    answer_on(idle)
    unread = unread_export(server, shop)
    stalled = [
        server.connect(head(push, bearer, "Content-Length: 99") + b"{"),
        server.connect(head(push, bearer, "Transfer-Encoding: chunked") + b"1\r\n{\r\n"),
        server.connect(head("POST /login", FORM, "Content-Length: 99") + b"a="),
    ]
    dribbling = [
        server.connect(b"GET /"),
        server.connect(head(push, bearer, "Content-Length: 99999")),
        server.connect(head(push, f"Content-Length: {MEGABYTE}")),
    ]
    answers = {}

    def dribble():
        for client in dribbling:
            with suppress(OSError):
                client.send(b"x")
        ready = select.select(list(set(stalled) - set(answers)), [], [], 0.1)[0]
        answers.update({client: answer_on(client) for client in ready})
        return len(answers) == 3 and not server.holds([*stalled, *dribbling, unread])

    wait_until(dribble)
    assert [answer.status for answer, _ in answers.values()] == [408] * 3
    assert json.loads(answers[stalled[0]][1])["error"]["code"] == "request_timeout"

    # It has been silent for longer than they have, but a router may use it for 90 seconds.
    idle.sendall(head("GET /healthz"))
    assert answer_on(idle)[0].status == 200


def check_that_waiting_requests_leave_room_for_the_probes(server, shop, environment):
    with psycopg.connect(environment["DATABASE_URL"]) as database:
        database.execute("LOCK TABLE api_token")
        asked = head("GET /api/me", f"Authorization: Bearer {shop.token}", "Connection: close")
        clients = [server.connect(asked) for _ in range(60)]
        wait_until(lambda: len(select.select(clients, [], [], 0)[0]) == 40)

        assert server.status_of("/readyz") == 200

    assert sorted(answer_on(client)[0].status for client in clients) == [200] * 20 + [503] * 40


def check_that_slow_clients_hold_no_database_connection_and_no_turn(server, shop):
    push, bearer = f"POST {shop.project}/sync/full", f"Authorization: Bearer {shop.token}"
    unread_export(server, shop)
    uploading = server.connect(head(push, bearer, f"Content-Length: {30 * MEGABYTE}"))
    uploading.sendall(bytes(20 * MEGABYTE))

    body = json.dumps({"products": products(1)}).encode().ljust(20 * MEGABYTE)
    other = server.connect(head(push, bearer, f"Content-Length: {len(body)}") + body)
    assert answer_on(other)[0].status == 202


def check_that_silent_clients_make_room_and_event_streams_stay(server, shop):
    feed = token_for(shop, "feed", aggregates=[{"name": "shop.product"}])
    with ExitStack() as stack:
        streams = [stack.enter_context(EventStream(server.url, feed)) for _ in range(16)]
        with pytest.raises(AssertionError, match="no room for another event stream"):
            EventStream(server.url, feed)
        [position] = {stream.next_event()[1]["seq"] for stream in streams}

        silent = [server.connect(b"GET /" * (n % 2)) for n in range(80)]
        answer, _ = answer_on(server.connect(head("GET /readyz")))
        assert (answer.status, answer.headers["Connection"]) == (200, "close")
        wait_until(lambda: server.holds(silent) <= 4)

        for _ in range(60):
            server.connect(head(f"POST /api/webhooks/{shop.id}", "Content-Length: 99"))
        assert server.status_of("/readyz") == 200

        shop.finish(shop.delta(products(99)))
        assert all(stream.next_event()[1]["seq"] > position for stream in streams)


# Starting gunicorn takes longer than any check, so several share one.
@pytest.mark.environment(SYNCSTEAD_CLIENT_TIMEOUT_SECONDS="2")
def test_clients_that_send_too_much_or_too_slowly(environment, shop):
    with serving(environment) as server:
        check_that_a_refused_body_is_not_read_but_its_sender_sees_why(server, shop)
        check_that_clients_that_stall_or_dribble_are_dropped(server, shop)


@pytest.mark.environment(SYNCSTEAD_CLIENT_TIMEOUT_SECONDS="600")
def test_more_clients_than_the_limit_on_open_files_allows(environment, shop):
    def allow_20_connections():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 232))

    variables = environment | {"SYNCSTEAD_DATABASE_CONNECTIONS": "1"}
    with serving(variables, preexec_fn=allow_20_connections) as server:
        check_that_waiting_requests_leave_room_for_the_probes(server, shop, environment)
        check_that_slow_clients_hold_no_database_connection_and_no_turn(server, shop)
        check_that_silent_clients_make_room_and_event_streams_stay(server, shop)
