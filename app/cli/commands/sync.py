"""`syncstead sync`."""

import logging
import sys
from functools import partial

import click

from app.cli import run_display
from app.cli.application import TERMINAL_DEFAULTS, in_workspace, opened, workspace_option
from app.cli.demo.connector import served_if_needed
from app.cli.deployment import PRIVATE_UPSTREAMS, Deployment
from app.cli.own_runs import cancel_unfinished, see_through
from app.collections import configs
from app.collections.models import SUCCESS, Run
from app.connectors.models import Connector
from app.connectors.store import find_connector
from app.core.database import action
from app.core.errors import NotFound
from app.runs import controls as runs


@click.command()
@click.argument("connector_reference", metavar="CONNECTOR")
@click.argument("resource_type", metavar="[TYPE]", required=False)
@click.option("--full", is_flag=True, help="List everything, even if the config is incremental.")
@click.option("--dry-run", is_flag=True, help="Report what would change, and change nothing.")
@workspace_option
def sync(
    connector_reference: str,
    resource_type: str | None,
    full: bool,
    dry_run: bool,
    workspace_slug: str,
) -> None:
    """Sync one collection of CONNECTOR (a slug or an id), or every enabled one."""
    with opened(_deployment()), in_workspace(workspace_slug):
        for handler in logging.getLogger().handlers:
            handler.addFilter(_is_not_in_the_summary)
        connector = find_connector(connector_reference)
        if connector is None:
            raise NotFound(
                f"The workspace {workspace_slug} has no connector {connector_reference}."
            )
        with served_if_needed(connector):
            succeeded = _follow(connector.slug, _request(connector, resource_type, full, dry_run))
    sys.exit(0 if succeeded else 1)


def _deployment() -> Deployment:
    """The embedded database is `start`'s, so the connectors that worked there work here too."""
    deployment = Deployment(TERMINAL_DEFAULTS)
    if deployment.has_embedded_database and (choice := deployment.folder.read(PRIVATE_UPSTREAMS)):
        return Deployment({**TERMINAL_DEFAULTS, PRIVATE_UPSTREAMS: choice})
    return deployment


def _is_not_in_the_summary(record: logging.LogRecord) -> bool:
    return bool(record.exc_info) or not record.name.startswith("app.runs")


@action()
def _request(connector: Connector, resource_type: str | None, full: bool, dry: bool) -> list[Run]:
    enabled = [config.resource_type for config in configs.list_configs(connector) if config.enabled]
    if dry:
        types = [resource_type] if resource_type else enabled
        requested = [runs.request_preview(connector, one) for one in types]
    elif resource_type:
        requested = [runs.trigger_run(connector, resource_type, full)]
    else:
        requested = runs.trigger_connector(connector, full)
    if not requested:
        raise NotFound(f"{connector.slug} has no enabled sync config. Add one, or name a type.")
    return requested


def _follow(slug: str, requested: list[Run]) -> bool:
    labels = {run.id: f"{slug}.{run.resource_type}" for run in requested}
    statuses = set()
    try:
        for run_id, label in labels.items():
            try:
                run = see_through(run_id, partial(run_display.show_progress, label))
            finally:
                run_display.erase_progress()
            run_display.show_outcome(label, run)
            statuses.add(run.status)
    except KeyboardInterrupt:
        cancel_unfinished(list(labels))
        click.echo("Cancelled. The pages that were stored stay.", err=True)
        return False
    return statuses == {SUCCESS}
