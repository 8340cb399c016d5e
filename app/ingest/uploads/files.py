"""An upload's temporary file, which lasts for one request."""

import io
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import IO, Any

from app.core.errors import TooLarge
from app.ingest.spreadsheet.table import MAX_FILE_BYTES

# With room for what a form wraps around its file.
MAX_FORM_BYTES = MAX_FILE_BYTES + 64 * 1024

_CHUNK_BYTES = 1024 * 1024
_TURN_SECONDS = 0.01
# Not zero, which gevent would not take as a reason to look at its sockets.
_PAUSE_SECONDS = 0.0005


class _TakingTurns(io.FileIO):
    """Parsing never waits, so it would keep a gevent worker's other requests waiting instead."""

    _turn_ends_at = 0.0

    def readinto(self, buffer: Any) -> int | None:
        if time.monotonic() > self._turn_ends_at:
            time.sleep(_PAUSE_SECONDS)
            self._turn_ends_at = time.monotonic() + _TURN_SECONDS
        return super().readinto(buffer)


def chunks_of(stream: IO[bytes]) -> Iterator[bytes]:
    while chunk := stream.read(_CHUNK_BYTES):
        yield chunk


def require_allowed_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise TooLarge("The file is larger than 100 MB.")


@contextmanager
def spooled(chunks: Iterable[bytes]) -> Iterator[IO[bytes]]:
    with TemporaryFile() as file:
        for chunk in chunks:
            file.write(chunk)
            require_allowed_size(file.tell())
        file.seek(0)
        with io.BufferedReader(_TakingTurns(file.fileno(), closefd=False), 8192) as reader:
            yield reader
