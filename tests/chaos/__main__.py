"""`bin/chaos`. docs/chaos.md describes it."""

import os
import random
import sys
import time
from collections import Counter
from contextlib import ExitStack

import click

from app.cli.processes import interrupt_on_stop_signals
from tests.chaos.deployment import Stuck, running_deployment
from tests.chaos.faults import Faults
from tests.chaos.follower import following
from tests.chaos.players import Players
from tests.support.lying.story import Story
from tests.support.lying.styles import STYLES
from tests.support.replaying.proof import Proof

_MEAN_SECONDS_BETWEEN_FAULTS = 0.9
_SECONDS_BETWEEN_BURSTS = 2
_CHANCE_OF_A_FAILED_DELIVERY = 0.02


@click.command()
@click.option("--seed", type=int, help="Decides the directories and the lies. By default, random.")
@click.option(
    "--faults",
    "most_faults",
    default=100,
    type=click.IntRange(1),
    show_default=True,
    help="Stop after this many process faults.",
)
@click.option(
    "--minutes",
    default=30.0,
    type=click.FloatRange(0, 24 * 60, min_open=True),
    show_default=True,
    help="Stop the faults after this long, even if there have been fewer.",
)
@click.option(
    "--style",
    "styles",
    multiple=True,
    type=click.Choice(list(STYLES)),
    help="A style of paging. May be repeated. By default, all.",
)
@click.option("--log", type=click.File("w"), default=os.devnull, help="A file for Syncstead's log.")
def main(seed, most_faults, minutes, styles, log):
    """Syncs lying upstreams with a throwaway Syncstead, while its processes are killed and frozen.

    Ends with status 1 if a rule was broken.
    """
    interrupt_on_stop_signals()
    seed = random.randrange(1_000_000) if seed is None else seed
    click.echo(f"Seed: {seed}")
    with running_deployment(log) as deployment, ExitStack() as stack:
        names = dict.fromkeys(styles or STYLES)
        stories = [stack.enter_context(Story(deployment, name, seed)) for name in names]
        for story in stories:
            story.first_sync()
        follower = stack.enter_context(following(deployment, stories))
        proof = Proof(deployment, seed, _CHANCE_OF_A_FAILED_DELIVERY, _SECONDS_BETWEEN_BURSTS)
        stack.enter_context(proof).begin([story.slug for story in stories])
        players = Players(stories, follower, proof)
        deployment.is_under_faults = True
        faults = _inflict_faults(deployment, players, random.Random(seed), most_faults, minutes)
        deployment.is_under_faults = False
        players.finish()
        _finish(proof)
        violations = _report(seed, faults, stories, follower, proof)
    sys.exit(1 if violations else 0)


def _inflict_faults(deployment, players, dice, most_faults, minutes):
    began = next_fault = time.monotonic()
    with Faults(deployment, dice) as faults:
        while faults.counts.total() < most_faults and players.are_playing:
            now = time.monotonic()
            if now > began + minutes * 60:
                break
            faults.thaw(due_by=now)
            if now >= next_fault and (fault := faults.strike()):
                click.echo(f"{now - began:7.1f} s  fault {faults.counts.total()}: {fault}")
                next_fault = now + dice.expovariate(1 / _MEAN_SECONDS_BETWEEN_FAULTS)
            time.sleep(0.05)
    return faults.counts


def _finish(proof):
    try:
        proof.wait_for_enough(fewest=1)
        proof.stop_writing()
        proof.finish()
    except Stuck as stuck:
        proof.report_stuck(str(stuck))


def _report(seed, faults, stories, follower, proof):
    violations = [violation for story in stories for violation in story.judge.violations]
    violations += proof.violations
    for violation in violations:
        click.echo(f"\n{violation}")
    click.echo(f"\nSeed: {seed}")
    _print_counts("Process faults", faults)
    _print_counts("Lies", sum((story.journal.lies for story in stories), Counter()))
    _print_counts("Collections judged", sum((story.verdicts for story in stories), Counter()))
    click.echo(f"Webhooks acknowledged: {sum(story.webhooks.count for story in stories)}")
    click.echo(f"Changes followed: {follower.changes}")
    click.echo(f"Comparisons with the replica: {follower.comparisons}")
    click.echo(f"Deliveries accepted: {len(proof.receiver.accepted)}")
    _print_kinds(proof.counts())
    _print_counts("Violations", Counter(violation.rule for violation in violations))
    return violations


def _print_counts(title, counts):
    click.echo(f"{title}: {counts.total()}")
    _print_kinds(counts)


def _print_kinds(counts):
    for name, count in sorted(counts.items()):
        click.echo(f"{count:8}  {name}")


if __name__ == "__main__":
    main(prog_name="bin/chaos")
