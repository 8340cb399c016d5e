"""A small threaded HTTP server on loopback: the base of every made-up upstream."""

import json
import socket
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit


@dataclass
class Request:
    method: str
    target: str
    headers: Message
    body: bytes
    client_port: int
    # Filled in by the upstream that understands the request.
    kind: str = "other"
    resource_type: str | None = None
    page: int | None = None

    @cached_property
    def path(self):
        return urlsplit(self.target).path

    @cached_property
    def segments(self):
        return [unquote(part) for part in self.path.strip("/").split("/")]

    @cached_property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query, keep_blank_values=True))

    @cached_property
    def form(self):
        return dict(parse_qsl(self.body.decode()))

    @cached_property
    def json(self):
        return json.loads(self.body)


@dataclass
class Response:
    """`body` is bytes, or anything else to be sent as JSON. A header's value may be a list."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    # Sent instead of all the above, status line included; then the connection is closed.
    wire: Iterable[bytes] | None = None

    def content(self):
        return self.body if isinstance(self.body, bytes) else json.dumps(self.body).encode()


class LoopbackServer:
    """Listens from the moment it is made. Override `respond`, or pass a function for it."""

    def __init__(self, respond=None, tls=None):
        if respond:
            self.respond = respond
        self.requests = []
        self.stopping = threading.Event()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        self._server.connections = set()
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_address[1]
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def respond(self, request):
        raise NotImplementedError

    def stop(self):
        """From now on, connections are refused."""
        if self.stopping.is_set():
            return
        self.stopping.set()
        with suppress(OSError):  # Wakes the thread that waits for a connection.
            socket.create_connection(("127.0.0.1", self.port), 5).close()
        self._thread.join()
        self._server.server_close()
        for connection in list(self._server.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()

    def _serve(self):
        while not self.stopping.is_set():
            self._server.handle_request()


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        with suppress(OSError):
            super().handle()
        self.server.connections.discard(self.connection)

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, self.headers, body, self.client_address[1])
        self.server.owner.requests.append(request)
        response = self.server.owner.respond(request)
        if response.wire is None:
            self._send(response)
            return
        self.close_connection = True
        for chunk in response.wire:
            self.wfile.write(chunk)

    def do_POST(self):
        self.do_GET()

    def do_OPTIONS(self):
        self.do_GET()

    def _send(self, response):
        content = response.content()
        usual = {"Content-Type": "application/json", "Date": self.date_time_string()}
        self.send_response_only(response.status)
        for name, values in {**usual, "Content-Length": len(content), **response.headers}.items():
            for value in values if isinstance(values, list) else [values]:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass
