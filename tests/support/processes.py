"""Real worker and scheduler processes on a test's `environment`.

    with Processes(environment) as processes:
        worker = processes.worker()              # the queue `syncs`; or worker("short")
        processes.scheduler(SYNCSTEAD_HEARTBEAT_SECONDS="60")  # variables for this one alone
        processes.wait_until_ready()             # only if the test needs them up and idle
        processes.wait_until(lambda: ...)        # fails at once if one of them has crashed
        worker.freeze(); worker.thaw(); worker.kill(); assert worker.stop() == 0
        worker.log, worker.log_lines()           # as text, and as parsed JSON

All are stopped on leaving the block, and their logs printed, which pytest shows on a failure.
`@pytest.mark.environment(**QUICK)` shortens the waits for a heartbeat and a retry.
"""

import json
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from pkgutil import walk_packages

import psutil
import psycopg

import app
from tests.support.mirrored import wait_until

QUICK = {"SYNCSTEAD_HEARTBEAT_SECONDS": "0.5", "SYNCSTEAD_RETRY_SECONDS": "0.2"}

# Importing takes seconds, so one process does it, and each command is forked from that one.
_FORKS = multiprocessing.get_context("forkserver")
_MODULES = [found.name for found in walk_packages(app.__path__, "app.")]
_FORKS.set_forkserver_preload(
    ["pytest", __name__, "app.cli.commands.background", "app.cli.main"]
    + [name for name in _MODULES if not name.startswith(("app.cli", "app.__main__"))]
)


def _run_command(arguments, variables, log_file):
    """What `python -m app ARGUMENTS >log_file 2>&1` does."""
    with log_file.open("ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    os.environ.clear()
    os.environ.update(variables)
    sys.argv[1:] = arguments
    runpy.run_module("app", run_name="__main__")


class Process:
    def __init__(self, arguments, variables, log_file):
        self.name = " ".join(arguments)
        self.ended_on_purpose = False
        self._log_file = log_file
        log_file.touch()
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SYNCSTEAD_")}
        self._child = _FORKS.Process(
            target=_run_command, args=(arguments, inherited | variables, log_file)
        )
        self._child.start()
        self.pid = self._child.pid

    @property
    def is_alive(self):
        return self._child.is_alive()

    @property
    def log(self):
        return self._log_file.read_text(errors="replace")

    def log_lines(self):
        whole_lines = self.log.split("\n")[:-1]
        return [json.loads(line) for line in whole_lines if line.startswith("{")]

    def send(self, signal_number):
        if self.is_alive:
            os.kill(self.pid, signal_number)

    def freeze(self):
        self.send(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(self.pid).status() == psutil.STATUS_STOPPED)

    def thaw(self):
        self.send(signal.SIGCONT)

    def kill(self):
        self.stop(signal.SIGKILL)

    def stop(self, how=signal.SIGTERM, within_seconds=20):
        """Gives its exit status."""
        self.ended_on_purpose = True
        self.send(how)
        self._child.join(within_seconds)
        assert not self.is_alive, f"{self.name} did not stop within {within_seconds} s"
        return self._child.exitcode


class Processes:
    def __init__(self, environment):
        self.environment = environment
        self.started = []
        self._logs = tempfile.TemporaryDirectory(prefix="syncstead-logs-")

    def worker(self, queue="syncs", **variables):
        return self._start(["worker", "--queue", queue], variables)

    def scheduler(self, **variables):
        return self._start(["scheduler"], variables)

    def wait_until(self, condition, seconds=90):
        """Gives the condition's first true value."""

        def checked_condition():
            crashed = [p.name for p in self._expected() if not p.is_alive]
            assert not crashed, f"ended by itself: {crashed}"
            return condition()

        return wait_until(checked_condition, seconds)

    def wait_until_ready(self):
        """Until each has reported itself alive, by when it also handles SIGTERM."""
        with psycopg.connect(self.environment["DATABASE_URL"], autocommit=True) as connection:

            def all_have_reported():
                names = connection.execute("SELECT name FROM live_process").fetchall()
                reported = {int(name.rpartition(":")[2]) for (name,) in names}
                return {process.pid for process in self._expected()} <= reported

            self.wait_until(all_have_reported)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.started:
            process.kill()
        for process in self.started:
            print(f"--- {process.name} ({process.pid}) ---\n{process.log}")
        self._logs.cleanup()

    def _expected(self):
        return [process for process in self.started if not process.ended_on_purpose]

    def _start(self, arguments, variables):
        log_file = Path(self._logs.name) / f"{len(self.started)}.log"
        self.started.append(Process(arguments, self.environment | variables, log_file))
        return self.started[-1]
