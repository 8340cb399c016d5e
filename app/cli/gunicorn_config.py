"""gunicorn's settings: `gunicorn --config python:app.cli.gunicorn_config wsgi:app`.

The master reads this module, so it must not import the application. psycopg decides on import
whether to wait cooperatively, and only the workers are patched by gevent.
"""

import os
import socket
from typing import Any

# [::] takes IPv4 as well, and is the only address of an IPv6-only host.
bind = f"{'[::]' if socket.has_dualstack_ipv6() else '0.0.0.0'}:{os.environ.get('PORT') or 8000}"

# An event stream or a waiting trigger costs one greenlet, not one worker.
worker_class = "gevent"
worker_connections = 1000
workers = int(os.environ.get("WEB_CONCURRENCY") or 2)

# Longer than the 90 seconds for which a router reuses a connection, so that it closes first.
keepalive = 95
graceful_timeout = 20
timeout = 60

# A 1,000-byte external id is three times as long when percent-encoded.
limit_request_line = 8190
# The application decides which proxy headers to believe: SYNCSTEAD_TRUSTED_PROXIES.
forwarded_allow_ips = ""
secure_scheme_headers: dict[str, str] = {}
control_socket_disable = True


def post_worker_init(worker: Any) -> None:
    """Ends the event streams when the worker is told to stop. The demo directory has none."""
    if watcher := worker.wsgi.extensions.get("feed_watcher"):
        watcher.serve_while(lambda: worker.alive)
