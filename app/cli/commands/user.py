"""`syncstead user`."""

import sys

import click

from app.accounts import members, users
from app.accounts.permissions import ROLES
from app.cli.application import in_workspace, opened, workspace_option

password_option = click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input."
)


@click.group()
def user() -> None:
    """Manage dashboard accounts."""


@user.command()
@click.argument("email")
@click.option("--role", type=click.Choice(ROLES), default="admin", show_default=True)
@workspace_option
@password_option
def create(email: str, role: str, workspace_slug: str, password_stdin: bool) -> None:
    """Make an account and print its random password, or add an account to a further workspace."""
    chosen = _read_password() if password_stdin else None
    with opened(), in_workspace(workspace_slug):
        added = members.create_user(email, role, chosen)
        click.echo(f"Added {added.member.user.email} to {workspace_slug} as {role}.")
        if added.password is None:
            click.echo("The account existed already, and keeps its password.")
        elif chosen is None:
            click.echo(f"Password: {added.password}")


@user.command()
@click.argument("email")
@password_option
def reset_password(email: str, password_stdin: bool) -> None:
    """Give an account a new random password, print it, and end the account's logins."""
    chosen = _read_password() if password_stdin else None
    with opened():
        password = users.reset_password(email, chosen)
        click.echo("The password is changed, and the account's logins have ended.")
        if chosen is None:
            click.echo(f"Password: {password}")


def _read_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise click.ClickException("The password on standard input is not UTF-8 text.") from None
