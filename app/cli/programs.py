"""The processes that `start` and `worker` keep running."""

import socket

from app.cli.supervisor import Program
from app.core.jobs import SHORT, SYNCS

SCHEDULER = Program("scheduler", ["app", "scheduler"])


def workers(sync_workers: int) -> list[Program]:
    """Short jobs have a worker of their own, so that a long sync never starves them."""
    queues = [SYNCS] * sync_workers + [SHORT]
    return [Program(f"{name} worker", ["app", "worker", "--queue", name]) for name in queues]


def web(listener: socket.socket) -> Program:
    return _gunicorn("web server", listener, "app.cli.web:create_web_app()")


def demo_directory(listener: socket.socket) -> Program:
    return _gunicorn("demo directory", listener, "--workers=1", "app.cli.demo.server:server")


def _gunicorn(name: str, listener: socket.socket, *arguments: str) -> Program:
    """The supervisor holds the socket, so requests wait, and are not refused, during a restart."""
    options = [
        "--config=python:app.cli.gunicorn_config",
        f"--bind=fd://{listener.fileno()}",
        "--log-level=warning",
        # An open browser tab would otherwise hold up Ctrl-C for the whole grace period.
        "--graceful-timeout=2",
    ]
    return Program(name, ["gunicorn", *options, *arguments], sockets=[listener.fileno()])
