"""Real PostgreSQL and Redis servers for tests.

They are the embedded ones, in a temporary folder. TEST_DATABASE_URL and TEST_REDIS_URL replace the
shared servers; TEST_POSTGRES_PROGRAMS (a folder) and TEST_REDIS_PROGRAM replace the programs that
are started.
"""

import os
import secrets
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import quote, urlencode

import psycopg
import redis
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict

from app.cli.embedded.postgres import Postgres, packaged_programs
from app.cli.embedded.valkey import Valkey


class SharedServers:
    """Hands out databases of their own, each owned by a role that is subject to row security."""

    def __init__(self, admin_url, redis_url):
        self.redis_url = redis_url
        self.admin_url = admin_url
        self._name = f"syncstead_test_{secrets.token_hex(4)}"
        self._databases = set()
        self._redis_prefixes = []
        self._owner = conninfo_to_dict(admin_url)
        [(self._owner["user"], self._made_role)] = self._execute(
            "SELECT rolname, rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = current_user"
        )
        if self._made_role:
            self._owner |= {"user": self._name, "password": secrets.token_hex(16)}
            self._execute(
                sql.SQL("CREATE ROLE {} LOGIN PASSWORD {} ROLE CURRENT_USER").format(
                    sql.Identifier(self._name), self._owner["password"]
                )
            )

    def create_database(self, template=None):
        """Returns a new database's URL. `template` is the URL of one that nobody is using."""
        name = f"{self._name}_{secrets.token_hex(4)}"
        source = _database_name(template) if template else "template0"
        statement = sql.SQL("CREATE DATABASE {} OWNER {} TEMPLATE {} ENCODING 'UTF8'")
        self._execute(statement.format(*map(sql.Identifier, (name, self._owner["user"], source))))
        self._databases.add(name)
        return _as_url(self._owner | {"dbname": name})

    def drop_database(self, url):
        self._drop(_database_name(url))

    @contextmanager
    def refusing_connections(self, url):
        """An outage of one database, which also ends the connections that it has."""
        name = _database_name(url)
        allowing = sql.SQL("ALTER DATABASE {} ALLOW_CONNECTIONS {}")
        self._execute(allowing.format(sql.Identifier(name), False))
        ending = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = {}"
        self._execute(sql.SQL(ending).format(name))
        try:
            yield
        finally:
            self._execute(allowing.format(sql.Identifier(name), True))

    def create_redis_prefix(self):
        """Returns a value for SYNCSTEAD_REDIS_PREFIX. Keys that hold it are deleted at the end."""
        self._redis_prefixes.append(f"{self._name}_{secrets.token_hex(4)}:")
        return self._redis_prefixes[-1]

    def close(self):
        for name in list(self._databases):
            self._drop(name)
        if self._made_role:
            self._execute(sql.SQL("DROP ROLE {}").format(sql.Identifier(self._name)))
        if self._redis_prefixes:
            with redis.Redis.from_url(self.redis_url) as client:
                for key in client.scan_iter(f"*{self._name}_*", count=1000):
                    client.delete(key)

    def _drop(self, name):
        self._execute(sql.SQL("DROP DATABASE IF EXISTS {} (FORCE)").format(sql.Identifier(name)))
        self._databases.discard(name)

    def _execute(self, statement):
        with psycopg.connect(self.admin_url, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None


class PrivateValkey(Valkey):
    def flush(self):
        with redis.Redis.from_url(self.url) as client:
            client.flushall()


@contextmanager
def shared_servers():
    """The servers of a whole test session. No test may stop or flush them."""
    with ExitStack() as stack:
        admin_url = os.environ.get("TEST_DATABASE_URL")
        redis_url = os.environ.get("TEST_REDIS_URL")
        servers = SharedServers(
            admin_url or stack.enter_context(private_postgres()).superuser_url,
            redis_url or stack.enter_context(private_valkey()).url,
        )
        stack.callback(servers.close)
        yield servers


def postgres_programs():
    return _path_from("TEST_POSTGRES_PROGRAMS") or packaged_programs()


def private_postgres():
    """A running server with `url` (an empty database), `superuser_url`, `stop()` and `start()`."""
    programs = postgres_programs()
    return _running(lambda folder: Postgres(folder / "postgres", programs=programs, durable=False))


def private_valkey():
    """A running server with `url`, `stop()`, `start()` (which comes back empty) and `flush()`."""
    program = _path_from("TEST_REDIS_PROGRAM")
    return _running(lambda folder: PrivateValkey(folder / "valkey", program=program))


@contextmanager
def _running(make_server):
    # Not pytest's tmp_path: pytest closes that to the account which the servers run under.
    with tempfile.TemporaryDirectory(prefix="syncstead-test-") as folder:
        server = make_server(Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop()


def _path_from(variable):
    return Path(os.environ[variable]) if os.environ.get(variable) else None


def _database_name(url):
    return conninfo_to_dict(url)["dbname"]


def _as_url(parts):
    parts = dict(parts)
    login = quote(parts.pop("user"), safe="")
    if password := parts.pop("password", None):
        login += f":{quote(password, safe='')}"
    name = parts.pop("dbname")
    return f"postgresql://{login}@/{name}?{urlencode(parts, safe='/', quote_via=quote)}"
