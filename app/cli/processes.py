"""Stopping processes, whether they are our children or were left by an earlier start."""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

_PR_SET_PDEATHSIG = 1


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
    try:
        _wait_for_end(processes, grace_seconds)
    finally:  # A second Ctrl-C cuts the wait short.
        _kill(family)


def kill_session(leader_id: int) -> None:
    """Kills what a child left behind when it died: gunicorn's workers, or a job's process."""
    members = []
    for process_id in psutil.pids():
        with suppress(OSError, psutil.NoSuchProcess):
            if os.getsid(process_id) == leader_id:
                members.append(psutil.Process(process_id))
    _kill(members)


def end_with_parent() -> None:
    """Run in a new child: on Linux, it then gets SIGTERM even if its parent is killed outright."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


def interrupt_on_stop_signals() -> None:
    """Makes SIGTERM and a closed terminal unwind the program as Ctrl-C does."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it on purpose.
        signal.signal(signal.SIGHUP, signal.default_int_handler)


def _kill(processes: Sequence[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    _wait_for_end(processes, 5)


def _wait_for_end(processes: Sequence[psutil.Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
