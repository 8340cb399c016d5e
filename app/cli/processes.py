"""Stopping processes, whether they are our children or were left by an earlier start."""

import signal
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil


def is_alive(process: psutil.Process) -> bool:
    """A container without an init keeps dead orphans as zombies for good."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stop_processes(
    processes: Sequence[psutil.Process], grace_seconds: float, ask: int = signal.SIGTERM
) -> None:
    """Asks the processes to stop, then kills whatever is left of them and their descendants."""
    family = list(processes)
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            family += process.children(recursive=True)
            process.send_signal(ask)
    _wait_for_end(processes, grace_seconds)
    for process in family:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    _wait_for_end(family, 5)


def _wait_for_end(processes: Sequence[psutil.Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
