"""Receives a request's body into a temporary file, and bounds the bytes that are in work.

A client that is slow then takes neither memory nor anybody's turn. Nothing is received until the
application asks for the body, so a request that is refused earlier costs nothing here.
"""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from tempfile import SpooledTemporaryFile
from threading import Condition
from typing import IO, Any

from flask import Flask, current_app, request
from werkzeug.exceptions import RequestEntityTooLarge

from app.core.errors import Unavailable, Unreadable
from app.core.settings import current_settings
from app.core.turns import give_way
from app.web.errors import TooSlow
from app.web.inputs import MAX_BATCH_BYTES, MAX_BODY_BYTES, MEGABYTE, body_limit

# Up to this size, a body stays in memory and waits for no other.
_SMALL_BYTES = 64 * 1024
# A form with a file has a handful of fields, and each is kept in memory.
_MAX_FORM_PARTS = 32


class _Room:
    """A number of bytes that the requests of one process share."""

    def __init__(self, size: int) -> None:
        self._free, self._changed = size, Condition()

    @contextmanager
    def taken(self, size: int, seconds: float) -> Iterator[None]:
        with self._changed:
            if not self._changed.wait_for(lambda: self._free >= size, seconds):
                raise Unavailable("Too many large requests are under way. Try again shortly.")
            self._free -= size
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()


class _Rooms:
    """One for each kind of body, so that no webhook waits for a push, and no push for an upload."""

    def __init__(self) -> None:
        self.disk = _Room(2048 * MEGABYTE)
        self._ordinary = _Room(8 * MEGABYTE)
        self._batches = _Room(MAX_BATCH_BYTES)
        self._files = _Room(40 * MEGABYTE)

    def for_work_on(self, size: int, limit: int) -> tuple[_Room, int]:
        if limit > MAX_BATCH_BYTES:
            # A file is read piece by piece. Two of any size leave room for small ones.
            return self._files, min(size, 16 * MEGABYTE)
        return self._ordinary if size <= MAX_BODY_BYTES else self._batches, size


class _Body(io.RawIOBase):
    """The first read receives all of it. If that fails, it is empty from then on."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self._received: IO[bytes] | None = None
        self._held = ExitStack()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._received is None:
            self._received = io.BytesIO()
            self._received = self._receive()
        data = self._received.read(len(buffer))
        if len(data) >= _SMALL_BYTES:
            give_way()
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._held.close()
        super().close()

    def _receive(self) -> IO[bytes]:
        rooms: _Rooms = current_app.extensions["bodies"]
        limit = body_limit()
        with ExitStack() as held:
            file = held.enter_context(SpooledTemporaryFile(_SMALL_BYTES))
            reserved = _SMALL_BYTES
            for piece in self._pieces(limit):
                if file.tell() + len(piece) > reserved:
                    held.enter_context(rooms.disk.taken(MEGABYTE, 0))
                    reserved += MEGABYTE
                file.write(piece)
            if file.tell() > _SMALL_BYTES:
                room, size = rooms.for_work_on(file.tell(), limit)
                held.enter_context(room.taken(size, current_settings().client_timeout_seconds))
            file.seek(0)
            self._held = held.pop_all()
            return file

    def _pieces(self, limit: int) -> Iterator[bytes]:
        declared, size = request.content_length, 0
        end = limit + 1 if declared is None else declared
        try:
            while piece := self._source.read(min(_SMALL_BYTES, end - size)):
                size += len(piece)
                if size > limit:
                    raise RequestEntityTooLarge
                yield piece
        except TimeoutError:
            seconds = current_settings().client_timeout_seconds
            raise TooSlow(
                f"The body stalled for {seconds:g} seconds, or came at under 1 KB a second."
            ) from None
        except OSError:
            raise Unreadable("The body was cut off, or its chunks are malformed.") from None
        if size < (declared or 0):
            raise Unreadable(f"The body was cut off after {size:,} of {declared:,} bytes.")


def init_bodies(app: Flask) -> None:
    app.config["MAX_FORM_PARTS"] = _MAX_FORM_PARTS
    app.extensions["bodies"] = _Rooms()
    app.before_request(_stand_in)
    app.teardown_request(_release)


def _stand_in() -> None:
    request.environ["wsgi.input"] = _Body(request.environ["wsgi.input"])


def _release(_error: BaseException | None) -> None:
    if isinstance(body := request.environ["wsgi.input"], _Body):
        body.close()
