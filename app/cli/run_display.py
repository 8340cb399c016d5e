"""How a run looks in a terminal: a progress bar while it goes, and a summary at its end."""

import shutil
import sys

import click

from app.collections.models import CANCELLED, ERROR, QUEUED, Run
from app.collections.stats import Stats

_BAR_WIDTH = 24
_ERASE_LINE = "\r\x1b[K"


def show_progress(label: str, run: Run) -> None:
    if sys.stderr.isatty():
        line = f"{label} {_progress(run)}"[: shutil.get_terminal_size().columns - 1]
        click.echo(_ERASE_LINE + line, nl=False, err=True)


def erase_progress() -> None:
    if sys.stderr.isatty():
        click.echo(_ERASE_LINE, nl=False, err=True)


def show_outcome(label: str, run: Run) -> None:
    if run.status == CANCELLED:
        _say(f"{label} was cancelled.", err=True)
    elif run.status == ERROR:
        retry = "" if run.final else " A retry is queued for a worker."
        _say(f"{label} failed: {run.error}{retry}", err=True)
    else:
        _show_success(label, run)


def _show_success(label: str, run: Run) -> None:
    stats = Stats.model_validate(run.stats)
    kind = "dry run, nothing changed" if run.preview else run.strategy
    _say(f"{label}: {stats.summary()} ({kind}, {stats.duration_ms / 1000:.1f} s)")
    if run.note:
        _say(f"  {run.note}")
    for warning in run.warnings:
        _say(f"  Warning ({warning['code']}): {warning['message']}")
    if stats.truncated:
        _say("  It stopped at maxRecords, so nothing went stale for being absent.")
    if stats.held and not run.preview:
        _say("  The removal guard holds its removals. Approve or dismiss them in the dashboard.")
    if stats.held_changes and not run.preview:
        _say("  The guard holds a mass change. Approve or dismiss it in the dashboard.")
    for rejection in run.rejections[:3]:
        _say(f"  Rejected {rejection.get('externalId') or 'a record'}: {rejection['message']}")


def _progress(run: Run) -> str:
    if run.status == QUEUED:
        return "waiting for its turn"
    done = Stats.model_validate(run.stats).total_upstream_records
    pause = ", waiting out a rate limit" if run.rate_limited_until else ""
    if run.gave_way and not pause:
        pause = ", letting other runs go first"
    if not run.total_estimate or done > run.total_estimate:
        return f"{done:,} records{pause}"
    bar = "#" * (_BAR_WIDTH * done // run.total_estimate)
    return f"[{bar:-<{_BAR_WIDTH}}] {done:,} of {run.total_estimate:,}{pause}"


def _say(text: str, err: bool = False) -> None:
    # An upstream's text is in here, and must not steer the terminal.
    click.echo("".join(c if c.isprintable() else " " for c in text), err=err)
