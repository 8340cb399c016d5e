"""gunicorn's gevent worker, made to outlast clients that are slow, silent or too many.

gunicorn's master reads this module, so it must not import the application.
"""

import resource
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import gevent
from gevent.event import Event
from gunicorn.http.body import LengthReader
from gunicorn.workers.ggevent import GeventWorker

from app.cli.connections import Connection, Stage, least_missed

# Accepted beyond the capacity, while room is being made for them.
_SPARE_CONNECTIONS = 32
# Its socket, and a temporary file for its body or its export.
_FILES_PER_CONNECTION = 2
# For PostgreSQL, Redis, upstreams, logs and templates.
_OTHER_FILES = 128
# An unread body up to this size is skipped, so that its connection can be used again.
_MAX_SKIPPED_BYTES = 64 * 1024


class WebWorker(GeventWorker):  # type: ignore[misc]
    # For an application without settings, such as the demo directory.
    patience: float = 30

    def init_process(self) -> None:
        self.capacity = _connections_allowed(self.cfg.worker_connections)
        if self.capacity < self.cfg.worker_connections:
            self.log.warning("The limit on open files allows only %d connections.", self.capacity)
        self.worker_connections = self.capacity + _SPARE_CONNECTIONS
        self._connections: set[Connection] = set()
        super().init_process()

    def run(self) -> None:
        self._application, self.wsgi = self.wsgi, self._serve  # type: ignore[has-type]
        self._is_over_capacity = Event()
        self._requests: dict[Connection, Any] = {}
        gevent.spawn(self._make_room)
        super().run()

    def timeout_ctx(self) -> AbstractContextManager[None]:
        """`Connection` times each stage. gunicorn's timer could cut a request that has begun."""
        return nullcontext()

    def handle(self, listener: socket.socket, client: socket.socket, address: Any) -> None:
        connection = Connection(client, self.patience, self.cfg.keepalive)
        self._connections.add(connection)
        if len(self._connections) > self.capacity:
            self._is_over_capacity.set()
        try:
            super().handle(listener, connection, address)
        finally:
            self._connections.discard(connection)

    def handle_request(self, name: Any, request: Any, connection: Connection, address: Any) -> None:
        connection.enter(Stage.REQUEST)
        self._requests[connection] = request
        try:
            super().handle_request(name, request, connection, address)
            request.body.read()
        finally:
            del self._requests[connection]
            connection.has_unread = _unread_bytes(request) > 0
        connection.enter(Stage.IDLE)

    def _serve(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Any:
        connection = environ["gunicorn.socket"]
        request = self._requests[connection]

        def start(*arguments: Any) -> Any:
            # Said in the answer, this is a close that no router can be surprised by.
            is_crowded = len(self._connections) >= self.capacity
            if is_crowded or connection.is_given_up or _unread_bytes(request) > _MAX_SKIPPED_BYTES:
                request.force_close()
            return start_response(*arguments)

        environ["syncstead.full"] = self._is_full()
        return self._application(environ, start)

    def _is_full(self) -> bool:
        """Whether requests that cannot make room take every place."""
        if len(self._requests) <= self.capacity:
            return False
        busy = (not one.is_waiting and not one.is_given_up for one in self._requests)
        return sum(busy) > self.capacity

    def _make_room(self) -> None:
        while self._is_over_capacity.wait():
            if len(self._connections) <= self.capacity:
                self._is_over_capacity.clear()
            elif connection := least_missed(self._connections):
                self._connections.remove(connection)
                connection.hang_up()
            else:
                gevent.sleep(0.02)


def _unread_bytes(request: Any) -> float:
    reader = request.body.reader
    if request.body.failed:
        return float("inf")
    if isinstance(reader, LengthReader):
        return int(reader.length)
    # A chunked body does not say how much is to come.
    return float("inf") if reader.parser else 0


def _connections_allowed(wanted: int) -> int:
    """Raises the limit on open files as far as they need, and the system lets it."""
    needed = (wanted + _SPARE_CONNECTIONS) * _FILES_PER_CONNECTION + _OTHER_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return wanted
    soft = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    return max(1, (soft - _OTHER_FILES) // _FILES_PER_CONNECTION - _SPARE_CONNECTIONS)
