"""Migrating the database once, however many processes try at the same time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import flask_migrate
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import NullPool, create_engine
from sqlalchemy.exc import ProgrammingError

from app.accounts.workspaces import ensure_default_workspace
from app.core import paths
from app.core.database import db
from app.core.errors import Misconfigured

log = logging.getLogger(__name__)


def migrate() -> None:
    with _only_one_at_a_time():
        if _is_behind():
            _upgrade()
    ensure_default_workspace()


def require_current() -> None:
    if _is_behind():
        raise Misconfigured("The database's schema is out of date. Run `syncstead migrate` first.")


def _is_behind() -> bool:
    scripts = ScriptDirectory(str(paths.MIGRATIONS))
    with db.engine.connect() as connection:
        revision = MigrationContext.configure(connection).get_current_revision()
    if revision and revision not in {script.revision for script in scripts.walk_revisions()}:
        # Refusing would block the rollback of a release, which runs `migrate` too.
        log.warning("The database was migrated by a newer Syncstead, to revision %s.", revision)
        return False
    return revision != scripts.get_current_head()


def _upgrade() -> None:
    try:
        flask_migrate.upgrade()
    except ProgrammingError as problem:
        reason = str(problem.orig).partition("\n")[0]
        raise Misconfigured(
            f"PostgreSQL refused a migration, and nothing was changed: {reason}. "
            "The role in DATABASE_URL must own a database that nothing else uses."
        ) from None


@contextmanager
def _only_one_at_a_time() -> Iterator[None]:
    # Outside the pool, which may be as small as the one connection that the migration needs.
    engine = create_engine(db.engine.url, poolclass=NullPool, connect_args={"connect_timeout": 10})
    with engine.begin() as connection:
        connection.exec_driver_sql("SELECT pg_advisory_xact_lock(hashtext('syncstead migrate'))")
        yield
