"""The folder that holds the embedded servers' state, the secret key and the locks."""

import fcntl
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from platformdirs import user_data_path

from app.core.errors import Conflict, Misconfigured

_KEY_FILE = "secret-key"


@dataclass(frozen=True)
class DataFolder:
    path: Path

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> "DataFolder":
        chosen = environment.get("SYNCSTEAD_DATA_DIR") or user_data_path("syncstead")
        return cls(Path(chosen).expanduser().resolve())

    def read(self, name: str) -> str | None:
        try:
            return (self.path / name).read_text().strip()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as problem:
            raise self._unusable(problem) from None

    def write(self, name: str, text: str) -> None:
        """Replaces the file whole or not at all, and lets nobody else read it."""
        with self.open(f"{name}.new") as file:
            file.truncate(0)
            file.write(f"{text}\n")
            file.flush()
            os.fsync(file.fileno())
        (self.path / f"{name}.new").replace(self.path / name)

    def open(self, name: str) -> IO[str]:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return os.fdopen(os.open(self.path / name, os.O_RDWR | os.O_CREAT, 0o600), "r+")
        except OSError as problem:
            raise self._unusable(problem) from None

    def _unusable(self, problem: OSError) -> Misconfigured:
        return Misconfigured(
            f"The data folder {self.path} cannot be used: {problem.strerror}. "
            "Set SYNCSTEAD_DATA_DIR to a folder that you can write to."
        )

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        with self.open(f"{name}.lock") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def secret_keys(self) -> list[str]:
        """The current key first. Older ones follow only while a rotation is unfinished."""
        with self.locked(_KEY_FILE):
            if not self._stored_keys():
                self.add_secret_key()
            return self._stored_keys()

    def add_secret_key(self) -> None:
        self.write(_KEY_FILE, "\n".join([secrets.token_hex(32), *self._stored_keys()]))

    def drop_old_secret_keys(self) -> None:
        self.write(_KEY_FILE, self._stored_keys()[0])

    def _stored_keys(self) -> list[str]:
        return (self.read(_KEY_FILE) or "").split()

    @contextmanager
    def claimed_for_start(self) -> Iterator[None]:
        """The system drops the lock when its holder dies, so it is never left over."""
        with self.open("start.lock") as file:
            if not try_exclusive_lock(file):
                raise Conflict(
                    f"Syncstead is already running from {self.path} (process {file.read()}). "
                    "Stop it, or set SYNCSTEAD_DATA_DIR to another folder."
                )
            file.truncate(0)
            file.write(str(os.getpid()))
            file.flush()
            yield


def try_exclusive_lock(file: IO[str]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
