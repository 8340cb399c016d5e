"""The change feed and the replica. All but the delta pull use a push connector of their own."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from queue import Queue
from statistics import median
from tempfile import TemporaryDirectory
from threading import Event
from uuid import uuid4

import httpx

from bench.deployment import Deployment
from bench.followed import ALLOWED, PATIENCE_SECONDS, Followed, Json, access_records, require, user
from bench.report import p95_ms, report
from bench.syncs import MAIN
from syncstead_client import Replica


def measure_feed(deployment: Deployment) -> None:
    _delta_pull(deployment.api, f"{MAIN}.user")
    followed = Followed(deployment.api)
    with TemporaryDirectory() as folder:
        _snapshot(followed, folder)
        _commit_to_replica(followed, folder)
        _device(followed, folder)


def _replica(followed: Followed, folder: str, *resource_types: str) -> tuple[Replica, Path]:
    path = Path(folder) / f"{uuid4()}.db"
    return Replica(followed.url, followed.token(*resource_types), path), path


def _delta_pull(api: httpx.Client, aggregate: str) -> None:
    """From cursors up to 500 changes behind the head, which is up to a whole default page."""

    def pull(cursor: str, limit: int = 500) -> httpx.Response:
        query = {"aggregate": aggregate, "cursor": cursor, "limit": str(limit)}
        return api.get("/sync/v1/pull", params=query).raise_for_status()

    def cursors_from(cursor: str, limit: int) -> list[str]:
        cursors = [cursor]
        while not (page := pull(cursors[-1], limit).json()["data"])["complete"]:
            cursors.append(page["nextCursor"])
        return cursors

    near_the_head = cursors_from("null", 5000)[-2:][0]
    nearer = cursors_from(near_the_head, 500)[-2:][0]
    behind = cursors_from(nearer, 25)[-20:]
    seconds = [_timed(pull, cursor) for cursor in behind * 10]
    report("Delta pull of 25 to 500 changes, p95", p95_ms(seconds), "ms", ("under", 100))


def _snapshot(followed: Followed, folder: str) -> None:
    followed.push("user", [user(number) for number in range(5000)])
    seconds = []
    for _ in range(3):
        with _replica(followed, folder, "user")[0] as replica:
            seconds.append(_timed(replica.pull))
            require(len(replica.list(f"{followed.slug}.user")) == 5000, "the snapshot is short")
    report("Snapshot of 5,000 into a replica, median", median(seconds), "s", ("under", 2))


def _commit_to_replica(followed: Followed, folder: str) -> None:
    """A change's `occurredAt` is taken just before its commit, by this machine's clock."""
    delays: Queue[float] = Queue()
    stop = Event()

    def note(change: Json) -> None:
        delays.put(time.time() - datetime.fromisoformat(change["occurredAt"]).timestamp())

    with _replica(followed, folder, "user")[0] as replica, ThreadPoolExecutor() as threads:
        replica.pull()
        threads.submit(replica.follow, note, stop=stop)
        try:
            seconds = []
            for number in range(40):
                followed.push("user", [user(number) | {"displayName": "Renamed"}])
                seconds.append(delays.get(timeout=PATIENCE_SECONDS))
        finally:
            stop.set()
    report("From commit to a following replica, p95", p95_ms(seconds), "ms", ("under", 2000))


def _device(followed: Followed, folder: str) -> None:
    records = access_records()
    for resource_type, of_type in records.items():
        followed.push(resource_type, of_type)
    replica, path = _replica(followed, folder, *records)
    with replica:
        replica.pull()
        require(replica.check(*ALLOWED), "the check that is timed should allow")
        seconds = [_timed(replica.check, *ALLOWED) for _ in range(2000)]
    report("A permission check, p95", p95_ms(seconds), "ms", ("under", 1))
    report("A device's replica of 272 records", path.stat().st_size / 1000, "KB", ("under", 500))


def _timed(action: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began
