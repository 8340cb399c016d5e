"""Syncs through the real worker, beside the floor and dlt."""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench.deployment import Deployment, Sync
from bench.directory import PAGE_SIZE, Directory
from bench.report import Figure, report

MEGABYTE = 1024 * 1024
MAIN = "main"
_PAGE_DELAY_SECONDS = 0.1
_MERGE_STRATEGIES = ("delete-insert", "upsert")
_AGAINST_PEER = {"First sync": 2, "Unchanged sync": 7, "1% changed": 5}
_REST = "Unchanged sync through `rest`"
_REST_AGAINST_PEER = 6


def first_sync(deployment: Deployment, directory: Directory, slug: str, kind: str = "scim") -> Sync:
    deployment.add_connector(slug, directory, kind)
    deployment.come_to_rest()
    return deployment.sync(slug, added=directory.size)


def first_figures(first: Sync, floor: float) -> Iterator[Figure]:
    yield Figure("Floor", floor, "s")
    yield Figure("First sync", first.seconds, "s")
    yield Figure("First sync, against the floor", first.seconds / floor, "times", ("at most", 1.4))
    yield Figure("First sync, WAL", first.wal_bytes / MEGABYTE, "MB")
    memory = first.worker_peak_bytes / MEGABYTE
    yield Figure("First sync, worker's memory", memory, "MB", ("under", 250))


def measure_second_collection(deployment: Deployment, directory: Directory, first: Sync) -> Figure:
    ratio = first_sync(deployment, directory, "second").seconds / first.seconds
    return Figure("A second collection, against the first", ratio, "times", ("at most", 1))


def later_syncs(deployment: Deployment, directory: Directory) -> tuple[Sync, Sync]:
    """With nothing changed, and then with 1%."""
    deployment.come_to_rest()
    unchanged = deployment.sync(MAIN, unchanged=directory.size)
    directory.change_one_in_a_hundred()
    return unchanged, deployment.sync(MAIN, updated=directory.size // 100)


def later_figures(first: Sync, unchanged: Sync, changed: Sync) -> Iterator[Figure]:
    yield Figure("Unchanged sync", unchanged.seconds, "s")
    wal_share = 100 * unchanged.wal_bytes / first.wal_bytes
    yield Figure("Unchanged sync, share of the first's WAL", wal_share, "%", ("under", 2))
    yield Figure("1% changed", changed.seconds, "s")


def unchanged_rest_sync(deployment: Deployment, directory: Directory) -> Sync:
    first_sync(deployment, directory, "rest", kind="rest")
    deployment.come_to_rest()
    return deployment.sync("rest", unchanged=directory.size)


def rest_figure(unchanged: Sync) -> Figure:
    return Figure(_REST, unchanged.seconds, "s")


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
    deployment: Deployment,
    directory: Directory,
    python: str,
    ours: Sequence[Sync],
    rest: Sync | None,
) -> Iterator[Figure]:
    """Against whichever of dlt's two merge modes is faster at each of the three syncs."""
    loads = [_peer_loads(deployment, directory, python, mode) for mode in _MERGE_STRATEGIES]
    for (name, target), sync, *times in zip(_AGAINST_PEER.items(), ours, *loads, strict=True):
        yield Figure(f"{name}, by dlt", min(times), "s")
        speed = min(times) / sync.seconds
        yield Figure(f"{name}, speed against dlt's", speed, "times", ("at least", target))
    if rest:
        speed = min(unchanged for _, unchanged, _ in loads) / rest.seconds
        yield Figure(
            f"{_REST}, speed against dlt's", speed, "times", ("at least", _REST_AGAINST_PEER)
        )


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
