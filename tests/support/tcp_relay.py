"""A loopback relay that shows what a client sends, and can hang up at a chosen request."""

import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(self.server.target) as target, suppress(OSError):
            while True:
                sender = select.select([self.request, target], [], [])[0][0]
                data = sender.recv(65536)
                if not data:
                    return
                if sender is target:
                    self.request.sendall(data.replace(*self.server.garbling))
                    continue
                self.server.requests.append(data)
                if self.server.hang_up_at and self.server.hang_up_at in data:
                    return
                target.sendall(data)


@contextmanager
def tcp_relay(port, hang_up_at=None, garbling=(b"", b"")):
    """Gives a server with `port`, `requests` and `hang_up_at`, bytes to look for in a request.

    `garbling` is some bytes of an answer, and those to send in their place.
    """
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Relay) as server:
        server.daemon_threads = True
        server.target, server.hang_up_at, server.requests = ("127.0.0.1", port), hang_up_at, []
        server.garbling = garbling
        server.port = server.server_address[1]
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
