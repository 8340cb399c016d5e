"""Keeps a set of processes, and the embedded servers under them, running until told to stop."""

import json
import logging
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

import app
from app.cli.data_folder import DataFolder
from app.cli.deployment import Deployment
from app.cli.processes import end_with_parent, kill_session, stop_processes
from app.core.errors import SyncsteadError

log = logging.getLogger(__name__)

# A worker takes up to 20 seconds to hand back its run; platforms kill after 30.
GRACE_SECONDS = 25
_LONGEST_PAUSE_SECONDS = 30
_CHILDREN_FILE = "children.json"
# Children run here because `python -m app` would prefer any app.py in the user's own folder.
_IMPORT_ROOT = Path(app.__file__).resolve().parent.parent


@dataclass(frozen=True)
class Program:
    name: str
    module_and_arguments: Sequence[str]
    sockets: Sequence[int] = ()


class _Backoff:
    """Spaces out the restarts of something that keeps dying."""

    def __init__(self) -> None:
        self._pause = 0.0
        self._due = time.monotonic()

    def note_failure(self) -> None:
        if time.monotonic() - self._due > _LONGEST_PAUSE_SECONDS:
            self._pause = 0
        self._due = time.monotonic() + self._pause
        self._pause = min(self._pause * 2 or 1, _LONGEST_PAUSE_SECONDS)

    def is_due(self) -> bool:
        return time.monotonic() >= self._due


class _Child:
    def __init__(self, program: Program, environment: Mapping[str, str]) -> None:
        self.process: psutil.Popen | None = None
        self._program = program
        self._environment = environment
        self._backoff = _Backoff()

    def keep_running(self) -> bool:
        """Returns whether a process was started."""
        if self.process is not None and (status := self.process.poll()) is not None:
            kill_session(self.process.pid)
            self.process = None
            self._backoff.note_failure()
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            log.warning("The %s ended %s. Starting it again.", self._program.name, how)
        if self.process is not None or not self._backoff.is_due():
            return False
        self.process = psutil.Popen(
            [sys.executable, "-m", *self._program.module_and_arguments],
            cwd=_IMPORT_ROOT,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            pass_fds=self._program.sockets,
            start_new_session=True,  # Ctrl-C reaches the supervisor alone, which stops the rest.
            preexec_fn=end_with_parent,
        )
        return True


def supervise(deployment: Deployment, programs: Sequence[Program], *, record: bool = False) -> None:
    """Runs until interrupted. With `record`, `stop_leftovers` can find the children later."""
    children = [_Child(program, deployment.environment) for program in programs]
    server_backoff = _Backoff()
    try:
        while True:
            _revive_servers(deployment, server_backoff)
            started = [child for child in children if child.keep_running()]
            if started and record:
                births = [(process.pid, process.create_time()) for process in _running(children)]
                deployment.folder.write(_CHILDREN_FILE, json.dumps(births))
            time.sleep(0.25)
    finally:
        log.info("Stopping")
        stop_processes(_running(children), GRACE_SECONDS)


def stop_leftovers(folder: DataFolder) -> None:
    """Stops the children of a `start` that was killed. Their birth times rule out reused ids."""
    leftovers = []
    for process_id, born in json.loads(folder.read(_CHILDREN_FILE) or "[]"):
        with suppress(psutil.Error):
            process = psutil.Process(process_id)
            if process.create_time() == born:
                leftovers.append(process)
    stop_processes(leftovers, GRACE_SECONDS)


def _running(children: Sequence[_Child]) -> list[psutil.Process]:
    return [child.process for child in children if child.process is not None]


def _revive_servers(deployment: Deployment, backoff: _Backoff) -> None:
    for server in deployment.servers:
        if server.process() is None and backoff.is_due():
            log.warning("%s ended. Starting it again.", server.name)
            try:
                deployment.revive(server)
            except SyncsteadError as problem:
                log.error(problem.message)
            backoff.note_failure()
