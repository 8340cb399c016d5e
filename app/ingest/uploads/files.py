"""An upload's temporary file, which lasts for one request, and its turn to be read."""

import io
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import IO, Any

from app.core.database import release_connection
from app.core.errors import TooLarge
from app.core.turns import give_way, in_turns
from app.ingest.spreadsheet.table import MAX_FILE_BYTES, unpacked_size

# With room for what a form wraps around its file.
MAX_FORM_BYTES = MAX_FILE_BYTES + 64 * 1024

_CHUNK_BYTES = 64 * 1024
_LARGE_BYTES = 4 * 1024 * 1024
# A process has one core, so more at once would end no sooner, and take more memory and connections.
_SMALL_FILES = threading.BoundedSemaphore(2)
_LARGE_PREVIEWS = threading.BoundedSemaphore(1)
_LARGE_FILES = threading.BoundedSemaphore(1)


class _TakingTurns(io.FileIO):
    """Parsing never waits, so it would keep a gevent worker's other requests waiting instead."""

    def readinto(self, buffer: Any) -> int | None:
        give_way()
        return super().readinto(buffer)


def chunks_of(stream: IO[bytes], size: int = _CHUNK_BYTES) -> Iterator[bytes]:
    while chunk := stream.read(size):
        yield chunk


def require_allowed_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise TooLarge("The file is larger than 100 MB.")


@contextmanager
def spooled(chunks: Iterable[bytes]) -> Iterator[IO[bytes]]:
    with TemporaryFile() as file:
        for chunk in in_turns(chunks):
            file.write(chunk)
            require_allowed_size(file.tell())
        file.seek(0)
        with io.BufferedReader(_TakingTurns(file.fileno(), closefd=False), 8192) as reader:
            yield reader


@contextmanager
def turn_to_read(file: IO[bytes], *, whole: bool) -> Iterator[None]:
    """Waits, without a connection, for the files of its own size that this process is reading."""
    release_connection()
    large = _LARGE_FILES if whole else _LARGE_PREVIEWS
    with large if unpacked_size(file) > _LARGE_BYTES else _SMALL_FILES:
        yield


class Spool:
    """Pieces that wait in a temporary file, to be read in their order as often as need be."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._sizes: list[int] = []

    def add(self, piece: bytes) -> None:
        self._sizes.append(self._file.write(piece))

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        return map(self._file.read, in_turns(self._sizes))


@contextmanager
def new_spool() -> Iterator[Spool]:
    with TemporaryFile() as file:
        yield Spool(file)
