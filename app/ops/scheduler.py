"""The clock process: rq-scheduler's timers, the heartbeat, and the sending of alerts."""

import threading
import time

from flask import Flask

from app.core.jobs import Timers, shutting_down
from app.ops.alerts.delivering import deliver_next
from app.ops.heartbeat import beat
from app.ops.liveness import SCHEDULER, report_alive, report_stopped
from app.ops.process import attempting, prepare_process

_TICK_SECONDS = 0.5
_ALERT_POLL_SECONDS = 2
_LAST_ALERT_SECONDS = 5


def run_scheduler(app: Flask) -> None:
    """Until SIGTERM or SIGINT. The first beat registers every schedule again."""
    prepare_process(app)
    sender = threading.Thread(target=_keep_sending_alerts, args=(app,), daemon=True)
    sender.start()
    next_beat = time.monotonic()
    while not shutting_down.is_set():
        if time.monotonic() >= next_beat:
            next_beat = time.monotonic() + app.config["SETTINGS"].heartbeat_seconds
            with attempting(app, "report the scheduler alive"):
                report_alive(SCHEDULER)
            beat(app)
        with attempting(app, "ring the timers"):
            Timers().ring_due()
        shutting_down.wait(_TICK_SECONDS)
    with attempting(app, "report the scheduler stopped"):
        report_stopped()
    sender.join(_LAST_ALERT_SECONDS)


def _keep_sending_alerts(app: Flask) -> None:
    """Not a worker's job: alerts must get out when the workers or Redis are what has failed."""
    pause = min(_ALERT_POLL_SECONDS, app.config["SETTINGS"].heartbeat_seconds)
    while not shutting_down.wait(pause):
        with attempting(app, "send alerts"):
            while deliver_next() and not shutting_down.is_set():
                pass
