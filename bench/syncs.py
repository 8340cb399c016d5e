"""Syncs through the real worker, beside the floor and dlt."""

import statistics
import subprocess
import tempfile
from pathlib import Path

from bench.deployment import Deployment, Sync
from bench.directory import PAGE_SIZE, Directory
from bench.floor import floor_seconds
from bench.report import report

MEGABYTE = 1024 * 1024
MAIN = "main"
_PAGE_DELAY_SECONDS = 0.1
_MERGE_STRATEGIES = ("delete-insert", "upsert")


def first_sync(deployment: Deployment, directory: Directory, slug: str) -> Sync:
    deployment.add_connector(slug, directory)
    deployment.come_to_rest()
    return deployment.sync(slug, added=directory.size)


def measure_main(deployment: Deployment, directory: Directory) -> dict[str, float]:
    """Gives the seconds of the three kinds of sync."""
    floor = floor_seconds(deployment, directory)
    report("Floor", floor, "s")
    first = first_sync(deployment, directory, MAIN)
    report("First sync", first.seconds, "s")
    report("First sync, against the floor", first.seconds / floor, "times", ("at most", 1.4))
    report("First sync, WAL", first.wal_bytes / MEGABYTE, "MB")
    report("First sync, worker's memory", first.worker_peak_bytes / MEGABYTE, "MB", ("under", 250))
    deployment.come_to_rest()
    unchanged = [deployment.sync(MAIN, unchanged=directory.size) for _ in range(3)]
    unchanged_seconds = statistics.median(sync.seconds for sync in unchanged)
    report("Unchanged sync, median of 3", unchanged_seconds, "s")
    wal_share = 100 * max(sync.wal_bytes for sync in unchanged) / first.wal_bytes
    report("Unchanged sync, share of the first's WAL", wal_share, "%", ("under", 2))
    directory.change_one_in_a_hundred()
    changed = deployment.sync(MAIN, updated=directory.size // 100)
    report("1% changed", changed.seconds, "s")
    return {
        "First sync": first.seconds,
        "Unchanged sync": unchanged_seconds,
        "1% changed": changed.seconds,
    }


def measure_second_collection(deployment: Deployment, directory: Directory, first: float) -> None:
    second = first_sync(deployment, directory, "second")
    report(
        "A second collection, against the first", second.seconds / first, "times", ("at most", 1)
    )


def measure_slow_upstream(deployment: Deployment, directory: Directory) -> None:
    directory.delay_each_page(_PAGE_DELAY_SECONDS)
    seconds = first_sync(deployment, directory, "slow").seconds
    directory.delay_each_page(0)
    waiting = directory.size / PAGE_SIZE * _PAGE_DELAY_SECONDS
    name = "First sync at 100 ms a page, against the waiting"
    report(name, seconds / waiting, "times", ("at most", 1.15))


def measure_large(deployment: Deployment, directory: Directory, seconds_per_record: float) -> None:
    name = f"{directory.size:,} users"
    first = first_sync(deployment, directory, "large")
    report(f"{name}, first sync", first.seconds, "s")
    slowdown = first.seconds / directory.size / seconds_per_record
    report(f"{name}, time per record", slowdown, "times", ("at most", 1.5))
    deployment.come_to_rest()
    unchanged = deployment.sync("large", unchanged=directory.size)
    report(f"{name}, unchanged sync", unchanged.seconds, "s")
    peak = max(first.worker_peak_bytes, unchanged.worker_peak_bytes)
    report(f"{name}, worker's memory", peak / MEGABYTE, "MB", ("under", 250))


def measure_peer(
    deployment: Deployment, directory: Directory, python: str, ours: dict[str, float]
) -> None:
    """Against whichever of dlt's two merge modes is faster at each."""
    loads = [_peer_loads(deployment, directory, python, mode) for mode in _MERGE_STRATEGIES]
    for (name, seconds), times, target in zip(
        ours.items(), zip(*loads, strict=True), (2, 7, 5), strict=True
    ):
        report(f"{name}, by dlt", min(times), "s")
        report(f"{name}, speed against dlt's", min(times) / seconds, "times", ("at least", target))


def _peer_loads(
    deployment: Deployment, directory: Directory, python: str, mode: str
) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("peer.py")
        # -I keeps this folder's modules from shadowing dlt's own imports.
        command = [python, "-I", str(script), directory.url, _peer_url(deployment), mode, folder]

        def load() -> float:
            deployment.come_to_rest()
            return float(subprocess.check_output(command))

        seconds = [load(), load()]
        directory.change_one_in_a_hundred()
        return [*seconds, load()]


def _peer_url(deployment: Deployment) -> str:
    # dlt insists on a host and a password. The query's own host, a socket's folder, overrules it.
    return deployment.postgres.url.replace("@/", ":unused@localhost/")
