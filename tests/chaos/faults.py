"""Kills, stops and freezes the deployment's processes, and flushes its Valkey."""

import signal
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import psutil
import redis

from app.cli.processes import is_alive
from tests.chaos import targets
from tests.chaos.deployment import LEASE_SECONDS

KILL, STOP, FREEZE, FLUSH = "SIGKILL", "SIGTERM", "SIGSTOP", "flush"
# On SIGTERM, PostgreSQL would wait for ever for its clients to leave. This is its fast shutdown.
FAST_SHUTDOWN = "SIGINT"

# The supervisor waits ever longer to restart what ends again within 30 seconds.
_SECONDS_BETWEEN_ENDS = 32
# Importing takes a Python process seconds of a core. A fault in that time would hit no work.
_STARTING_SECONDS = 5
_MOST_STARTING = 2


@dataclass(frozen=True)
class Kind:
    action: str
    role: str
    weight: float

    @property
    def forces_a_restart(self):
        only_ends_a_session = (self.action, self.role) == (STOP, targets.POSTGRES_SESSION)
        return self.action not in (FREEZE, FLUSH) and not only_ends_a_session

    def __str__(self):
        return f"{self.action} {self.role}"


# Those that force a restart are seldom possible, so they weigh more when they are.
_KINDS = [
    Kind(KILL, targets.SYNC_WORKER, 20),
    Kind(STOP, targets.SYNC_WORKER, 10),
    Kind(FREEZE, targets.SYNC_WORKER, 8),
    Kind(KILL, targets.SHORT_WORKER, 2),
    Kind(STOP, targets.SHORT_WORKER, 1),
    Kind(FREEZE, targets.SHORT_WORKER, 1.5),
    Kind(KILL, targets.SCHEDULER, 2),
    Kind(STOP, targets.SCHEDULER, 1),
    Kind(FREEZE, targets.SCHEDULER, 1),
    Kind(KILL, targets.WEB_SERVER, 0.5),
    Kind(STOP, targets.WEB_SERVER, 0.5),
    Kind(KILL, targets.WEB_WORKER, 1),
    Kind(STOP, targets.WEB_WORKER, 0.5),
    Kind(FREEZE, targets.WEB_WORKER, 2),
    Kind(KILL, targets.POSTGRES, 2),
    Kind(FAST_SHUTDOWN, targets.POSTGRES, 1),
    Kind(FREEZE, targets.POSTGRES, 1),
    # PostgreSQL answers this one by ending every session and recovering from its log.
    Kind(KILL, targets.POSTGRES_SESSION, 1),
    Kind(STOP, targets.POSTGRES_SESSION, 2),
    Kind(KILL, targets.VALKEY, 2),
    Kind(STOP, targets.VALKEY, 1),
    Kind(FREEZE, targets.VALKEY, 1),
    Kind(FLUSH, targets.VALKEY, 2),
]


class Faults:
    """For one thread. Leaving the `with` block thaws whatever is frozen."""

    def __init__(self, deployment, random):
        self._deployment, self._random = deployment, random
        self.counts = Counter()
        # When each frozen process is to be thawed.
        self._frozen = {}
        # The supervisor restarts these at once, however young they are.
        self._originals = set(deployment.running.family())
        # The two servers share one pause between restarts.
        self._may_end_a_server_at = 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.thaw(due_by=float("inf"))

    def thaw(self, due_by):
        for process in [process for process, due in self._frozen.items() if due <= due_by]:
            with suppress(psutil.NoSuchProcess):
                process.resume()
            del self._frozen[process]

    def strike(self):
        """Gives what it did, or None: a fault counts only if it hits while work is under way."""
        if not self._deployment.busy_connectors:
            return None
        # Any process may end while it is being looked at.
        with suppress(psutil.NoSuchProcess, redis.RedisError):
            choices = self._choices(targets.processes_by_role(self._deployment.running.process))
            if choices:
                [kind] = self._random.choices(list(choices), [kind.weight for kind in choices])
                process = self._random.choice(choices[kind])
                if self._inflict(kind, process):
                    self.counts[str(kind)] += 1
                    return f"{kind} ({process.pid})"
        return None

    def _choices(self, by_role):
        starting = [p for role in targets.PYTHON_ROLES for p in by_role[role] if self._is_new(p)]
        ready = {
            role: [p for p in processes if self._is_ready(role, p) and p not in starting]
            for role, processes in by_role.items()
        }
        choices = {}
        for kind in _KINDS:
            fit = ready.get(kind.role, [])
            if kind.forces_a_restart:
                fit = [p for p in fit if self._restarts_at_once(kind.role, p, len(starting))]
            if fit:
                choices[kind] = fit
        return choices

    def _is_new(self, process):
        return process not in self._originals and targets.age_of(process) < _STARTING_SECONDS

    def _is_ready(self, role, process):
        if process in self._frozen or not is_alive(process):
            return False
        return role != targets.SYNC_WORKER or targets.is_in_a_run(process)

    def _restarts_at_once(self, role, process, starting):
        if role not in targets.PYTHON_ROLES:
            return time.monotonic() >= self._may_end_a_server_at
        is_old = process in self._originals or targets.age_of(process) > _SECONDS_BETWEEN_ENDS
        return is_old and starting < _MOST_STARTING

    def _inflict(self, kind, process):
        """psutil checks each process's birth time, so a reused id is never signalled."""
        if kind.action == FLUSH:
            with redis.Redis.from_url(self._deployment.valkey.url, socket_timeout=1) as valkey:
                return valkey.dbsize() > 0 and valkey.flushall()
        if kind.action == FREEZE:
            self._freeze(kind.role, process)
            return True
        process.send_signal(signal.Signals[kind.action])
        if kind.forces_a_restart and kind.role not in targets.PYTHON_ROLES:
            self._may_end_a_server_at = time.monotonic() + _SECONDS_BETWEEN_ENDS
        return True

    def _freeze(self, role, process):
        """Some freezes outlast a lease. Few of those that hold everything up do."""
        outlasts_a_lease = self._random.random() < (0.4 if role == targets.SYNC_WORKER else 0.1)
        seconds = self._random.uniform(0.2, 1) + (LEASE_SECONDS + 1) * outlasts_a_lease
        due = time.monotonic() + seconds
        self._frozen[process] = due
        process.suspend()
        if role == targets.POSTGRES:
            for backend in process.children():
                self._frozen[backend] = due
                with suppress(psutil.NoSuchProcess):
                    backend.suspend()
