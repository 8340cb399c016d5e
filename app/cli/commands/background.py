"""The Procfile's `release`, `worker` and `clock`."""

import logging
from contextlib import suppress

import click

from app.accounts.deployment_checks import warn_of_unsafe_deployment
from app.cli import programs
from app.cli.application import opened
from app.cli.deployment import Deployment
from app.cli.supervisor import supervise
from app.core.errors import Misconfigured
from app.core.jobs import SHORT, SYNCS
from app.factory import create_app
from app.ops.scheduler import run_scheduler
from app.ops.worker import work

log = logging.getLogger(__name__)


@click.command()
def migrate() -> None:
    """Bring the database's schema up to date, and make the workspace `default`."""
    with opened(migrate=True):
        click.echo("The database is up to date.")


@click.command()
@click.option("--queue", type=click.Choice([SYNCS, SHORT]), help="Be one worker, on this queue.")
def worker(queue: str | None) -> None:
    """Do the queued work.

    Keeps SYNCSTEAD_SYNC_WORKERS processes running on the queue `syncs`, and one on `short`.
    """
    deployment = Deployment()
    with suppress(KeyboardInterrupt), deployment.servers_running():
        if queue:
            work(create_app(deployment.settings), queue)
        else:
            _warn_if_unsafe(deployment)
            supervise(deployment, programs.workers(deployment.settings.sync_workers))


@click.command()
def scheduler() -> None:
    """Start scheduled runs, and put back work that was lost."""
    deployment = Deployment()
    with suppress(KeyboardInterrupt), deployment.servers_running():
        run_scheduler(create_app(deployment.settings))


def _warn_if_unsafe(deployment: Deployment) -> None:
    """A database that is down or not yet migrated stops nothing: the workers wait for it."""
    try:
        with opened(deployment):
            warn_of_unsafe_deployment()
    except Misconfigured as problem:
        log.warning(problem.message)
