"""Watches the database on behalf of all the event streams of one process.

One thread polls PostgreSQL every second. Another subscribes to Redis, and wakes the first when a
change is announced. Streams get everything from the polls, so they need no connection of their
own, and they work without Redis.
The threads, which are greenlets under gevent, run only while a stream is open.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Event, Lock, Thread
from uuid import UUID

from flask import Flask
from redis import RedisError
from sqlalchemy import select

from app.accounts.bearers import Bearer
from app.accounts.models import Token, Workspace
from app.core.clock import now
from app.core.database import db, maintenance_scope
from app.core.redis_store import connect_redis
from app.core.settings import current_settings
from app.feed.aggregates import Head, read_catalogs
from app.mirror.log.feed_marks import changes_channel

log = logging.getLogger(__name__)

# Under gunicorn, the worker sets it by the connections that it can take.
_MAX_STREAMS = 800
_POLL_SECONDS = 1.0
# The shortest interval, so that a large run does not make every follower pull without pause.
_SECONDS_BETWEEN_POLLS = 0.1
# Many streams are told less often, so that telling them takes only a part of the process's time.
_SECONDS_PER_STREAM = 0.001
_SHOWN_AT_ONCE = 50
_REDIS_RETRY_SECONDS = 2.0


@dataclass(frozen=True)
class StreamState:
    """What one poll found for a stream's token and aggregates."""

    heads: Sequence[Head] = ()
    suspended: bool = False
    # False if the token has been revoked or has expired, or if the database could not be read.
    admitted: bool = False


@dataclass(eq=False)
class Watch:
    """Holds only the latest state, so a stream that nobody reads uses no more memory."""

    bearer: Bearer
    _latest: StreamState | None = None
    _changed: Event = field(default_factory=Event)

    def show(self, state: StreamState) -> None:
        if state != self._latest:
            self._latest = state
            self._changed.set()

    def next_state(self, seconds: float) -> StreamState | None:
        if not self._changed.wait(seconds):
            return None
        self._changed.clear()
        return self._latest


class Watcher:
    def __init__(self, app: Flask, poll_seconds: float = _POLL_SECONDS) -> None:
        self.max_streams = _MAX_STREAMS
        self._app = app
        self._poll_seconds = poll_seconds
        self._lock = Lock()
        self._watches: set[Watch] = set()
        self._wake = Event()
        self._stop = Event()
        self._is_serving: Callable[[], bool] = lambda: True

    def serve_while(self, condition: Callable[[], bool]) -> None:
        """Streams end once `condition` is false. A stopping server would wait for them for ever."""
        self._is_serving = condition

    @property
    def stream_count(self) -> int:
        return len(self._watches)

    @contextmanager
    def watching(self, bearer: Bearer) -> Iterator[Watch]:
        watch = Watch(bearer)
        with self._lock:
            if not self._watches:
                self._start()
            self._watches.add(watch)
            self._wake.set()
        try:
            yield watch
        finally:
            with self._lock:
                self._watches.remove(watch)
                if not self._watches:
                    self._stop.set()
                    self._wake.set()

    def _start(self) -> None:
        # New events, because the previous threads may not have seen their stop event yet.
        self._wake, self._stop = Event(), Event()
        for work in (self._poll, self._listen):
            Thread(target=work, args=(self._wake, self._stop), daemon=True).start()

    def _watches_unless(self, stop: Event) -> list[Watch]:
        with self._lock:
            return [] if stop.is_set() else list(self._watches)

    def _poll(self, wake: Event, stop: Event) -> None:
        while True:
            wake.clear()
            if not (watches := self._watches_unless(stop)):
                return
            shown = zip(watches, self._check(watches), strict=True)
            for number, (watch, state) in enumerate(shown, 1):
                watch.show(state)
                # Each stream that has news sends it at once, before any request gets a turn.
                if number % _SHOWN_AT_ONCE == 0:
                    stop.wait(_SHOWN_AT_ONCE * _SECONDS_PER_STREAM)
            stop.wait(_SECONDS_BETWEEN_POLLS)
            wake.wait(self._poll_seconds)

    def _check(self, watches: Sequence[Watch]) -> list[StreamState]:
        if not self._is_serving():
            return [StreamState()] * len(watches)
        try:
            with self._app.app_context(), maintenance_scope():
                return _read_states([watch.bearer for watch in watches])
        except Exception as error:
            # A silent stream means that nothing has changed, which is unknown without the database.
            log.warning("Closing the event streams: %s", getattr(error, "orig", error))
            return [StreamState()] * len(watches)

    def _listen(self, wake: Event, stop: Event) -> None:
        with self._app.app_context():
            redis, channel = connect_redis(current_settings()), changes_channel()
        reported = False
        while not stop.is_set():
            try:
                with redis.pubsub() as subscription:
                    subscription.subscribe(channel)
                    reported = False
                    while not stop.is_set():
                        message = subscription.get_message(timeout=1)
                        if message and self._concerns_a_stream(message["data"], stop):
                            wake.set()
            except RedisError as error:
                if not reported:
                    log.warning("Event streams poll, because Redis is unavailable: %s", error)
                reported = True
                stop.wait(_REDIS_RETRY_SECONDS)
        redis.connection_pool.disconnect()

    def _concerns_a_stream(self, announced: bytes | int, stop: Event) -> bool:
        """An int is Redis confirming the subscription. Changes before that may have been missed."""
        workspace_ids = {watch.bearer.workspace_id for watch in self._watches_unless(stop)}
        return isinstance(announced, int) or announced in {str(w).encode() for w in workspace_ids}


def _read_states(bearers: Sequence[Bearer]) -> list[StreamState]:
    valid_tokens = (
        select(Token.id, Workspace.suspended_at.is_not(None))
        .join(Workspace)
        .where(Token.id.in_({bearer.token_id for bearer in bearers}), Token.revoked_at.is_(None))
        .where(Token.expires_at.is_(None) | (Token.expires_at > now()))
    )
    # Tokens are read last, so that no change made after a revocation is sent.
    catalogs = read_catalogs({bearer.workspace_id for bearer in bearers})
    suspended: dict[UUID, bool] = dict(db.session.execute(valid_tokens).all())
    states = {
        id_: StreamState(catalogs[b.workspace_id].offered_to(b), suspended[id_], admitted=True)
        for id_, b in {bearer.token_id: bearer for bearer in bearers}.items()
        if id_ in suspended
    }
    return [states.get(bearer.token_id, StreamState()) for bearer in bearers]
