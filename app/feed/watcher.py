"""Watches the database on behalf of all the event streams of one process.

One thread looks every second, and sooner when another, which listens to Redis, hears of a change.
Streams learn everything from those looks, so they need no connection and Redis only adds speed.
Under gevent the threads are greenlets. They run only while a stream is open.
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

_POLL_SECONDS = 1.0
# However fast changes come, so that a large run does not have every follower pull without pause.
_SECONDS_BETWEEN_LOOKS = 0.1
_REDIS_RETRY_SECONDS = 2.0


@dataclass(frozen=True)
class Sight:
    """What one look showed of a stream's token and aggregates."""

    heads: Sequence[Head] = ()
    suspended: bool = False
    # False if the token has been revoked or has expired, or if the database could not say.
    admitted: bool = False


@dataclass(eq=False)
class Watch:
    """Holds only the latest sight, so a stream that nobody reads piles nothing up."""

    bearer: Bearer
    _latest: Sight | None = None
    _changed: Event = field(default_factory=Event)

    def show(self, sight: Sight) -> None:
        if sight != self._latest:
            self._latest = sight
            self._changed.set()

    def next_sight(self, seconds: float) -> Sight | None:
        if not self._changed.wait(seconds):
            return None
        self._changed.clear()
        return self._latest


class Watcher:
    def __init__(self, app: Flask, poll_seconds: float = _POLL_SECONDS) -> None:
        self._app = app
        self._poll_seconds = poll_seconds
        self._lock = Lock()
        self._watches: set[Watch] = set()
        self._wake = Event()
        self._stop = Event()
        self._is_serving: Callable[[], bool] = lambda: True

    def serve_while(self, condition: Callable[[], bool]) -> None:
        """A server that is stopping waits for its requests, and a stream never ends by itself."""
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
        # New events, because the last threads may not have noticed yet that they should end.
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
            for watch, sight in zip(watches, self._look(watches), strict=True):
                watch.show(sight)
            stop.wait(_SECONDS_BETWEEN_LOOKS)
            wake.wait(self._poll_seconds)

    def _look(self, watches: Sequence[Watch]) -> list[Sight]:
        if not self._is_serving():
            return [Sight()] * len(watches)
        try:
            with self._app.app_context(), maintenance_scope():
                return _sights([watch.bearer for watch in watches])
        except Exception as error:
            # An open stream promises that nothing has changed, and nobody can vouch for that now.
            log.warning("Closing the event streams: %s", getattr(error, "orig", error))
            return [Sight()] * len(watches)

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
        """A number confirms the subscription, before which anything may have been missed."""
        workspace_ids = {watch.bearer.workspace_id for watch in self._watches_unless(stop)}
        return isinstance(announced, int) or announced in {str(w).encode() for w in workspace_ids}


def _sights(bearers: Sequence[Bearer]) -> list[Sight]:
    valid_tokens = (
        select(Token.id, Workspace.suspended_at.is_not(None))
        .join(Workspace)
        .where(Token.id.in_({bearer.token_id for bearer in bearers}), Token.revoked_at.is_(None))
        .where(Token.expires_at.is_(None) | (Token.expires_at > now()))
    )
    # Tokens last, so that nothing which happened after a revocation is told.
    catalogs = read_catalogs({bearer.workspace_id for bearer in bearers})
    suspended: dict[UUID, bool] = dict(db.session.execute(valid_tokens).all())
    return [
        Sight(catalogs[b.workspace_id].offered_to(b), suspended[b.token_id], admitted=True)
        if b.token_id in suspended
        else Sight()
        for b in bearers
    ]
