"""The `syncstead` command. Each subcommand's module is imported only when it is asked for."""

import atexit
import gc
from pkgutil import resolve_name
from typing import Any

import click

from app.cli.processes import interrupt_on_stop_signals
from app.core.errors import SyncsteadError

_COMMANDS = {
    "start": ("start:start", "Run everything in this terminal."),
    "sync": ("sync:sync", "Sync a connector now, and show its progress."),
    "token": ("token:token", "Make API tokens."),
    "user": ("user:user", "Manage dashboard accounts."),
    "workspace": ("workspace:workspace", "Make, suspend and resume workspaces."),
    "rotate-key": ("rotate_key:rotate_key", "Encrypt the stored credentials under a new key."),
    "migrate": ("background:migrate", "Bring the database's schema up to date."),
    "worker": ("background:worker", "Do the queued work."),
    "scheduler": ("background:scheduler", "Start scheduled runs and put back lost work."),
}


class _LazyCommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        # Importing makes little garbage, and looking for it there is a fifth of the start-up.
        gc.disable()
        try:
            command: click.Command = resolve_name(f"app.cli.commands.{_COMMANDS[cmd_name][0]}")
        finally:
            gc.freeze()
            gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SyncsteadError as problem:
            raise click.ClickException(" ".join(problem.message.split())) from None


@click.group(cls=_LazyCommands, context_settings={"help_option_names": ["-h", "--help"]})
def commands() -> None:
    """Syncstead keeps a trustworthy local copy of the records in upstream systems."""


def main() -> None:
    interrupt_on_stop_signals()
    atexit.register(gc.freeze)  # Spares the exit a last pass over every object.
    commands(prog_name="syncstead")
