"""`syncstead start`: the whole service in one terminal."""

from contextlib import ExitStack, suppress

import click

from app.accounts import members, users
from app.accounts.workspaces import DEFAULT_SLUG
from app.cli import programs
from app.cli.application import TERMINAL_DEFAULTS, in_workspace, opened
from app.cli.demo import clinic as demo_clinic
from app.cli.demo import connector as demo_connector
from app.cli.deployment import PRIVATE_UPSTREAMS, Deployment
from app.cli.listeners import browser_address, listen
from app.cli.supervisor import Program, stop_leftovers, supervise
from app.core.errors import Misconfigured

FIRST_ADMIN = "admin@example.com"
_DEFAULTS = {**TERMINAL_DEFAULTS, PRIVATE_UPSTREAMS: "allow", "SYNCSTEAD_SYNC_WORKERS": "2"}


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--demo", is_flag=True, help="Also add a made-up directory and a made-up clinic.")
def start(port: int, host: str, demo: bool) -> None:
    """Run web, workers and scheduler in this terminal, until Ctrl-C.

    Starts an embedded PostgreSQL unless DATABASE_URL is set, and an embedded Valkey unless
    REDIS_URL is.
    """
    deployment = Deployment(_DEFAULTS)
    if demo and not deployment.settings.private_upstreams:
        raise Misconfigured(f"The demo is served on loopback, which {PRIVATE_UPSTREAMS} denies.")
    with suppress(KeyboardInterrupt), ExitStack() as resources:
        resources.enter_context(deployment.folder.claimed_for_start())
        stop_leftovers(deployment.folder)
        listen(host, port).close()  # A port in use is reported before any server starts.
        click.echo(f"Starting Syncstead. Its data folder is {deployment.folder.path}")
        resources.enter_context(deployment.servers_running())
        deployment.folder.write(PRIVATE_UPSTREAMS, deployment.environment[PRIVATE_UPSTREAMS])
        supervise(deployment, _prepare(deployment, resources, host, port, demo), record=True)
    with suppress(OSError):  # The terminal may be what has gone.
        click.echo("Syncstead has stopped.")


def _prepare(
    deployment: Deployment, resources: ExitStack, host: str, port: int, demo: bool
) -> list[Program]:
    to_run = [*programs.workers(deployment.settings.sync_workers), programs.SCHEDULER]
    with opened(deployment, migrate=True), in_workspace(DEFAULT_SLUG):
        listener = resources.enter_context(listen(host, port))
        if demo:
            demo_clinic.add_unless_present()
        if demo := demo or demo_connector.find() is not None:
            directory = resources.enter_context(demo_connector.attach())
            to_run.insert(0, programs.demo_directory(directory))
        # Last, so that nothing can fail between making the password and printing it.
        admin = None if users.any_user_exists() else members.create_user(FIRST_ADMIN, "admin")
        _announce(browser_address(listener), admin.password if admin else None, demo)
    return [programs.web(listener), *to_run]


def _announce(address: str, password: str | None, demo: bool) -> None:
    highlights = {"Address:": address}
    if password:
        highlights |= {"Email:": FIRST_ADMIN, "Password:": password}
    click.echo()
    for label, value in highlights.items():
        click.echo(f"  {label:<10} {click.style(value, bold=True)}")
    click.echo()
    if password:
        click.echo("The password is shown only this once. For a new one, run:")
        click.echo(f"  syncstead user reset-password {FIRST_ADMIN}")
    if demo:
        click.echo("The demo directory is made up. It is served until you delete its connector.")
    click.echo("Ctrl-C stops everything.\n")
