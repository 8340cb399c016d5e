"""`syncstead workspace`."""

import click

from app.accounts import workspaces
from app.cli.application import opened


@click.group()
def workspace() -> None:
    """Make, suspend and resume workspaces."""


@workspace.command()
@click.argument("slug")
@click.option("--name", help="What the dashboard calls it. By default, its slug.")
def create(slug: str, name: str | None) -> None:
    """Make a workspace."""
    with opened():
        workspaces.create_workspace(slug, name)
    click.echo(f"Made the workspace {slug}. Give it an admin: user create EMAIL --workspace {slug}")


@workspace.command()
@click.argument("slug")
def suspend(slug: str) -> None:
    """Stop a workspace's runs and its feed. Its data stays; its replicas wipe themselves."""
    with opened():
        workspaces.set_suspended(slug, True)
    click.echo(f"The workspace {slug} is suspended.")


@workspace.command()
@click.argument("slug")
def resume(slug: str) -> None:
    """End a suspension."""
    with opened():
        workspaces.set_suspended(slug, False)
    click.echo(f"The workspace {slug} is active.")
