"""A web worker's connections: how long each may keep it waiting, and which makes room.

gunicorn's master reads this module, so it must not import the application.
"""

import errno
import fcntl
import socket
import struct
import termios
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum, auto
from typing import Any, TypeVar

from gunicorn.http.errors import LimitRequestHeaders

from app.core.turns import give_way

_MAX_HEAD_BYTES = 32 * 1024
_SLOWEST_BYTES_PER_SECOND = 1024
_MAX_DISCARDED_BYTES = 1024**3
_READ_BYTES = 64 * 1024
# The kernel takes more of an answer long before it says that it would, so it is asked this often.
_RETRY_SECONDS = 1.0
_NEWCOMER_SECONDS = 2.0
# Shared, since nobody reads it.
_DISCARDED = bytearray(1024 * 1024)

ResultT = TypeVar("ResultT")


class Stage(Enum):
    # It has sent nothing yet.
    SILENT = auto()
    HEAD = auto()
    REQUEST = auto()
    # Between two requests.
    IDLE = auto()
    # What it still sends is discarded.
    ANSWERED = auto()


class Connection:
    """Stands in for a client's socket, and gives up on a client that stalls or dribbles.

    Waiting uses up its patience. Bytes that move earn it back, at the slowest rate allowed.
    """

    def __init__(self, sock: socket.socket, patience: float, idle_seconds: float) -> None:
        self._socket, self._patience, self._idle_seconds = sock, patience, idle_seconds
        self._waiting_since: float | None = None
        self._head_bytes = 0
        # Whether the client may be sending what nobody is going to read.
        self.has_unread = False
        self.is_given_up = False
        self.enter(Stage.SILENT)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def enter(self, stage: Stage) -> None:
        self.stage, self._entered_at, self._lag = stage, time.monotonic(), 0.0

    @property
    def is_waiting(self) -> bool:
        return self._waiting_since is not None

    @property
    def lag(self) -> float:
        """The seconds of patience that are used up."""
        since = self._waiting_since
        return self._lag + (time.monotonic() - since if since else 0)

    def recv(self, size: int) -> bytes:
        if self.is_given_up:
            raise _too_slow()
        size = min(size, _READ_BYTES)
        data = self._patiently(lambda: self._socket.recv(size))
        if data and self.stage in (Stage.SILENT, Stage.IDLE):
            self.enter(Stage.HEAD)
            self.has_unread, self._head_bytes = True, 0
        if self.stage is Stage.HEAD:
            if self._head_bytes >= _MAX_HEAD_BYTES:
                raise LimitRequestHeaders(f"they are larger than {_MAX_HEAD_BYTES:,} bytes")
            self._head_bytes += len(data)
        else:
            self._earn(len(data))
        if len(data) == size:
            # A client that sends quickly never makes this wait.
            give_way()
        return data

    def sendall(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                sent = self._patiently(lambda: self._socket.send(rest))  # noqa: B023
                self._earn(sent)
                rest = rest[sent:]
        except TimeoutError:
            # The kernel would keep the unsent part for minutes.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            raise

    def close(self) -> None:
        """Closing under a client that still sends resets it, and it never sees its answer."""
        if self.has_unread and not self.is_given_up:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)
                self._discard_the_rest()
        self._socket.close()

    def can_make_room(self) -> bool:
        """Only while it waits for its client, and once that has had a moment to get going."""
        grace = 1.0 if self.stage is Stage.REQUEST else 0.1
        return self.is_waiting and time.monotonic() - self._entered_at > grace

    def worth(self) -> tuple[int, float]:
        """The lowest makes room first. A router may be about to use an idle connection again."""
        if self.stage is Stage.REQUEST:
            rank = 3
        elif self.stage is Stage.IDLE:
            rank = 1
        else:
            is_newcomer = self.stage is not Stage.ANSWERED and self.lag < _NEWCOMER_SECONDS
            rank = 2 if is_newcomer else 0
        return rank, -self.lag

    def has_news(self) -> bool:
        """Whether a request has arrived, which its greenlet has yet to notice."""
        if self.stage not in (Stage.SILENT, Stage.IDLE):
            return False
        return any(fcntl.ioctl(self._socket.fileno(), termios.FIONREAD, bytes(4)))

    def hang_up(self) -> None:
        """Wakes its greenlet, which closes it."""
        self.is_given_up = True
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _discard_the_rest(self) -> None:
        self.enter(Stage.ANSWERED)
        left = _MAX_DISCARDED_BYTES
        while left > 0 and (size := self._patiently(lambda: self._socket.recv_into(_DISCARDED))):
            self._earn(size)
            left -= size
            give_way()

    def _patiently(self, attempt: Callable[[], ResultT]) -> ResultT:
        is_at_rest = self.stage in (Stage.SILENT, Stage.IDLE)
        patience = self._idle_seconds if is_at_rest else self._patience
        self._waiting_since = time.monotonic()
        try:
            while (left := patience - self.lag) > 0:
                self._socket.settimeout(left if is_at_rest else min(left, _RETRY_SECONDS))
                with suppress(TimeoutError):
                    return attempt()
        except OSError:
            # After `hang_up`, gevent raises an error that gunicorn would log.
            if not self.is_given_up:
                raise
        finally:
            self._lag, self._waiting_since = self.lag, None
        # The patience is renewed for the answer that says so.
        self.is_given_up, self._lag = True, 0.0
        raise _too_slow()

    def _earn(self, size: int) -> None:
        self._lag = max(0, self._lag - size / _SLOWEST_BYTES_PER_SECOND)


def least_missed(connections: Iterable[Connection]) -> Connection | None:
    waiting = sorted(filter(Connection.can_make_room, connections), key=Connection.worth)
    return next((one for one in waiting if not one.has_news()), None)


def _too_slow() -> TimeoutError:
    # With this number, gunicorn closes the connection and logs nothing.
    return TimeoutError(errno.ECONNRESET, "The client is too slow.")
