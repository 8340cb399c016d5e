"""Opens the application for a command: servers up, schema current, an app context entered."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import click
from sqlalchemy.exc import OperationalError

from app.accounts import workspaces
from app.accounts.deployment_checks import warn_of_unsafe_deployment
from app.cli import schema
from app.cli.deployment import Deployment
from app.core.database import Scope, db, enter_scope, workspace_scope
from app.core.errors import Misconfigured
from app.factory import create_app

INITIATOR = "command line"
TERMINAL_DEFAULTS = {"SYNCSTEAD_LOG_FORMAT": "text"}

workspace_option = click.option(
    "--workspace",
    "workspace_slug",
    metavar="SLUG",
    default=workspaces.DEFAULT_SLUG,
    show_default=True,
    help="The workspace to act in.",
)


@contextmanager
def opened(deployment: Deployment | None = None, *, migrate: bool = False) -> Iterator[None]:
    """The embedded database has no deploy step, so it is always migrated here."""
    deployment = deployment or Deployment(TERMINAL_DEFAULTS)
    with deployment.servers_running(), create_app(deployment.settings).app_context():
        enter_scope(Scope(initiator=INITIATOR))
        try:
            if migrate or deployment.has_embedded_database:
                schema.migrate()
            else:
                schema.require_current()
            if migrate:
                warn_of_unsafe_deployment()
            yield
        except OperationalError as problem:
            reason = str(problem.orig).partition("\n")[0]
            raise Misconfigured(f"PostgreSQL is unavailable: {reason}") from None
        finally:
            db.session.remove()
            db.engine.dispose()


def in_workspace(slug: str) -> AbstractContextManager[None]:
    return workspace_scope(workspaces.workspace_id_of(slug), initiator=INITIATOR)
