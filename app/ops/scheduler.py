"""The clock process: rq-scheduler's timers, and the heartbeat."""

import time

from flask import Flask

from app.core.jobs import Timers
from app.ops.heartbeat import beat
from app.ops.liveness import SCHEDULER, report_alive, report_stopped
from app.ops.process import attempting, prepare_process
from app.sync.lease import shutting_down

_TICK_SECONDS = 0.5


def run_scheduler(app: Flask) -> None:
    """Until SIGTERM or SIGINT. The first beat registers every schedule again."""
    prepare_process(app)
    next_beat = time.monotonic()
    while not shutting_down.is_set():
        if time.monotonic() >= next_beat:
            next_beat = time.monotonic() + app.config["SETTINGS"].heartbeat_seconds
            with attempting(app, "report the scheduler alive"):
                report_alive(SCHEDULER)
            beat(app)
        with app.app_context():
            Timers().ring_due()
        shutting_down.wait(_TICK_SECONDS)
    with attempting(app, "report the scheduler stopped"):
        report_stopped()
