"""Pulls when the event stream says to, and now and then in any case.

A thread reads the stream and only takes notes. Everything else, callbacks included, happens in the
thread that called `follow`.
"""

import logging
import random
import time
from threading import Event, Lock, Thread

from syncstead_client.errors import Refused, ReplicaError, UnknownAggregate, Wiped
from syncstead_client.puller import Puller
from syncstead_client.server import Line

log = logging.getLogger("syncstead_client")

_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30
_LONGEST_RETRY_AFTER_SECONDS = 120
# How soon a caller's own `stop` is noticed.
_STOP_CHECK_SECONDS = 0.2


class BackOff:
    def __init__(self) -> None:
        self._ceiling = _FIRST_PAUSE_SECONDS

    def pause_after(self, error: ReplicaError | None) -> float:
        """Random, so that replicas which lost the server together do not return together."""
        pause = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling = min(2 * self._ceiling, _LONGEST_PAUSE_SECONDS)
        return max(pause, min(getattr(error, "retry_after", 0), _LONGEST_RETRY_AFTER_SECONDS))


class Follower:
    def __init__(self, puller: Puller, pull_every: float) -> None:
        self._puller = puller
        self._pull_every = pull_every
        self._stop = puller.stop
        self._ended = Event()
        self._line = Line()
        self._lock = Lock()
        self._news = Event()
        self._changed: set[str] = set()
        self._pull_all_at = time.monotonic()
        self._suspended = False

    def run(self) -> None:
        Thread(target=self._listen, name="syncstead-events", daemon=True).start()
        try:
            self._keep_pulling()
        finally:
            self._ended.set()
            self._line.cut()

    def _keep_pulling(self) -> None:
        back_off, not_before = BackOff(), 0.0
        while not self._stop.is_set():
            self._news.wait(_STOP_CHECK_SECONDS)
            self._news.clear()
            try:
                if self._take_suspension():
                    self._puller.wipe("workspace_suspended")
                if time.monotonic() >= not_before and self._pull_what_is_due():
                    back_off = BackOff()
            except ReplicaError as error:
                if _is_final(error):
                    raise
                log.warning("%s", error)
                if not isinstance(error, UnknownAggregate):
                    not_before = time.monotonic() + back_off.pause_after(error)
                    self._note_all()

    def _take_suspension(self) -> bool:
        with self._lock:
            suspended, self._suspended = self._suspended, False
            return suspended

    def _pull_what_is_due(self) -> bool:
        with self._lock:
            changed, self._changed = self._changed, set()
        if wanted := self._puller.choices.aggregates:
            changed &= wanted
        are_new = bool(changed and changed - self._puller.store.copies().keys())
        with self._lock:
            if all_due := are_new or time.monotonic() >= self._pull_all_at:
                self._pull_all_at = time.monotonic() + self._pull_every
        if all_due:
            self._puller.pull_all()
        elif changed:
            self._puller.pull(changed)
        return all_due or bool(changed)

    def _listen(self) -> None:
        back_off = BackOff()
        while not self._ended.is_set():
            failure = None
            try:
                for name, data in self._puller.server.events(self._line):
                    back_off = BackOff()
                    self._note_event(name, data.get("aggregate"))
            except ReplicaError as error:
                failure = error
                log.debug("The event stream failed: %s", error)
            # A pull finds out why it ended, and stands in for it where streams cannot pass.
            self._note_all()
            self._ended.wait(back_off.pause_after(failure))

    def _note_event(self, name: str, aggregate: str | None) -> None:
        with self._lock:
            if name == "change" and aggregate:
                self._changed.add(aggregate)
            else:
                self._pull_all_at = time.monotonic()
                self._suspended |= name == "suspended"
        self._news.set()

    def _note_all(self) -> None:
        self._note_event("resync", None)


def _is_final(error: ReplicaError) -> bool:
    """Suspensions end, and a deleted aggregate leaves the offer. A token stays as it is."""
    if isinstance(error, Wiped):
        return error.reason == "token_revoked"
    return isinstance(error, Refused) and error.status == 403
