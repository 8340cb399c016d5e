"""Finds the servers and the key that a command works with: the environment's, or embedded ones."""

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from app.cli.data_folder import DataFolder, try_exclusive_lock
from app.cli.embedded.postgres import Postgres
from app.cli.embedded.server import EmbeddedServer
from app.cli.embedded.valkey import Valkey
from app.core.errors import Misconfigured
from app.core.settings import Settings

# Also the name of the file in which `start` notes its choice.
PRIVATE_UPSTREAMS = "SYNCSTEAD_PRIVATE_UPSTREAMS"


class Deployment:
    """`environment` is complete: a process that is given it needs no data folder."""

    def __init__(self, defaults: Mapping[str, str] | None = None) -> None:
        given = {name: value for name, value in os.environ.items() if value}
        self.environment = {**(defaults or {}), **given}
        self.folder = DataFolder.from_environment(given)
        self.has_embedded_database = "DATABASE_URL" not in given
        self.has_key_in_folder = "SECRET_KEY" not in given
        self.servers: list[EmbeddedServer] = []
        if self.has_embedded_database:
            self._embed("DATABASE_URL", Postgres(self.folder.path / "postgres"))
        elif self.has_key_in_folder:
            raise Misconfigured(
                "Set SECRET_KEY as well as DATABASE_URL: it encrypts the stored credentials, so it "
                "must last as long as the database. `openssl rand -hex 32` makes one."
            )
        if "REDIS_URL" not in given:
            self._embed("REDIS_URL", Valkey(self.folder.path / "valkey"))
        if self.has_key_in_folder:
            self.environment["SECRET_KEY"], *older = self.folder.secret_keys()
            older.append(given.get("SYNCSTEAD_OLD_SECRET_KEYS", ""))
            self.environment["SYNCSTEAD_OLD_SECRET_KEYS"] = ",".join(older)
        self.settings = Settings.from_environment(self.environment)

    def _embed(self, variable: str, server: EmbeddedServer) -> None:
        self.servers.append(server)
        self.environment[variable] = server.url

    @contextmanager
    def servers_running(self) -> Iterator[None]:
        with ExitStack() as stack:
            for server in self.servers:
                stack.enter_context(self._using(server))
            yield

    def revive(self, server: EmbeddedServer) -> None:
        with self.folder.locked(server.folder.name):
            server.start()

    @contextmanager
    def _using(self, server: EmbeddedServer) -> Iterator[None]:
        """Commands share a server. Each holds a shared lock, and the last one out stops it."""
        with self.folder.open(f"{server.folder.name}-users.lock") as users:
            try:
                with self.folder.locked(server.folder.name):
                    fcntl.flock(users, fcntl.LOCK_SH)
                    server.start()
                yield
            finally:
                with self.folder.locked(server.folder.name):
                    if try_exclusive_lock(users):
                        server.stop()
                    fcntl.flock(users, fcntl.LOCK_UN)
