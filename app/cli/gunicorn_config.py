"""gunicorn's settings: `gunicorn --config python:app.cli.gunicorn_config wsgi:app`.

The master reads this module, so it must not import the application. psycopg decides on import
whether to wait cooperatively, and only the workers are patched by gevent.
"""

import gc
import os
import socket
from typing import Any

# [::] takes IPv4 as well, and is the only address of an IPv6-only host.
bind = f"{'[::]' if socket.has_dualstack_ipv6() else '0.0.0.0'}:{os.environ.get('PORT') or 8000}"

# An event stream or a waiting trigger costs one greenlet, not one worker.
worker_class = "app.cli.web_worker.WebWorker"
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
# It would send past the worker's watch on slow clients.
sendfile = False


def post_worker_init(worker: Any) -> None:
    """Joins the worker to the application. The demo directory has no settings and no streams."""
    # A large body is many objects, and each search for cycles among them holds up every request.
    gc.freeze()
    gc.set_threshold(20_000)
    if settings := worker.wsgi.config.get("SETTINGS"):
        worker.patience = settings.client_timeout_seconds
    if watcher := worker.wsgi.extensions.get("feed_watcher"):
        watcher.serve_while(lambda: worker.alive)
        # Some connections must be left for pulls and for the dashboard.
        watcher.max_streams = worker.capacity * 4 // 5
