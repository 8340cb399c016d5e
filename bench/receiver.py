"""A subscriber in a process of its own, which verifies each signature and notes each arrival."""

import multiprocessing
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection
from multiprocessing.queues import Queue
from typing import Any, NamedTuple

from standardwebhooks import Webhook

from bench.deployment import Deployment
from bench.followed import PATIENCE_SECONDS


class Arrival(NamedTuple):
    """Both times are by this machine's clock."""

    id: str
    type: str
    committed_at: float
    arrived_at: float

    @property
    def delay(self) -> float:
        return self.arrived_at - self.committed_at


class _Server(ThreadingHTTPServer):
    verifier: Webhook
    arrivals: "Queue[Arrival]"
    hangs: bool


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        change = self.server.verifier.verify(body, dict(self.headers))
        committed_at = datetime.fromisoformat(change["timestamp"]).timestamp()
        self.server.arrivals.put(Arrival(change["id"], change["type"], committed_at, time.time()))
        if self.server.hangs:
            threading.Event().wait()
        self.send_response(204)
        self.end_headers()

    def log_message(self, *arguments: Any) -> None:
        """A line for each delivery would be part of what is measured."""


def _serve(parent: Connection, arrivals: "Queue[Arrival]", hangs: bool) -> None:
    with _Server(("127.0.0.1", 0), _Handler) as server:
        parent.send(server.server_port)
        server.verifier, server.arrivals, server.hangs = Webhook(parent.recv()), arrivals, hangs
        server.serve_forever()


class Receiver:
    def __init__(self, arrivals: "Queue[Arrival]") -> None:
        self._arrivals = arrivals

    def take(self, change_type: str, count: int = 1) -> list[Arrival]:
        """Waits for the next of that type, and drops the others that come before them."""
        taken: dict[str, Arrival] = {}
        while len(taken) < count:
            if (arrival := self._arrivals.get(timeout=PATIENCE_SECONDS)).type == change_type:
                taken.setdefault(arrival.id, arrival)
        return list(taken.values())


@contextmanager
def subscribed(deployment: Deployment, hangs: bool = False, **fields: Any) -> Iterator[Receiver]:
    """`fields` are the subscription's. One that hangs reads each request, and never answers."""
    spawning = multiprocessing.get_context("spawn")
    ours, theirs = spawning.Pipe()
    arrivals: Queue[Arrival] = spawning.Queue()
    process = spawning.Process(target=_serve, args=(theirs, arrivals, hangs))
    process.start()
    # Otherwise `recv` would wait for ever if the server died.
    theirs.close()
    try:
        port = ours.recv()
        wanted = {"name": f"Port {port}", "url": f"http://127.0.0.1:{port}/changes", **fields}
        made = deployment.call("POST", "/api/subscriptions", wanted)
        ours.send(made["secret"])
        yield Receiver(arrivals)
        deployment.api.delete(f"/api/subscriptions/{made['id']}").raise_for_status()
    finally:
        process.kill()
        process.join()
