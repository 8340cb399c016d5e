"""Finds the processes that a fault may hit. All are descendants of the one `syncstead start`."""

import time
from collections import defaultdict
from contextlib import suppress

import psutil

WEB_SERVER = "web server"
WEB_WORKER = "web worker"
SYNC_WORKER = "sync worker"
SHORT_WORKER = "short-job worker"
SCHEDULER = "scheduler"
POSTGRES = "PostgreSQL"
POSTGRES_SESSION = "PostgreSQL session"
VALKEY = "Valkey"

PYTHON_ROLES = (WEB_SERVER, WEB_WORKER, SYNC_WORKER, SHORT_WORKER, SCHEDULER)
_ROLE_BY_ARGUMENT = {
    "gunicorn": WEB_SERVER,
    "syncs": SYNC_WORKER,
    "short": SHORT_WORKER,
    "scheduler": SCHEDULER,
    "--listen_addresses=": POSTGRES,
    "--unixsocket": VALKEY,
}


def processes_by_role(start):
    found = defaultdict(list)
    for child in start.children():
        with suppress(psutil.Error):
            arguments = child.cmdline()
            role = next((r for word, r in _ROLE_BY_ARGUMENT.items() if word in arguments), None)
            found[role].append(child)
            if role == WEB_SERVER:
                found[WEB_WORKER] += child.children()
            elif role == POSTGRES:
                found[POSTGRES_SESSION] += filter(_is_session_of_the_app, child.children())
    return found


def age_of(process):
    return time.time() - process.create_time()


def is_in_a_run(sync_worker):
    """It reaches both stores by Unix sockets, so a TCP connection is one to an upstream."""
    return any(c.status == psutil.CONN_ESTABLISHED for c in sync_worker.net_connections("tcp4"))


def _is_session_of_the_app(backend):
    """Its title names the user and the database."""
    with suppress(psutil.Error):
        return " ".join(backend.cmdline()).startswith("postgres: syncstead syncstead")
    return False
