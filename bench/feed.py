"""The change feed and the replica. All but the delta pull use a push connector of their own."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from queue import Queue
from statistics import median
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any

import httpx

from bench.deployment import Deployment
from bench.report import p95_ms, report
from bench.syncs import MAIN
from syncstead_client import Replica

Json = dict[str, Any]

_PATIENCE_SECONDS = 300
_SUBJECT = "u-7"


def measure_feed(deployment: Deployment) -> None:
    _delta_pull(deployment.api, f"{MAIN}.user")
    with TemporaryDirectory() as folder:
        scratch = _Scratch(deployment.api, Path(folder))
        _snapshot(scratch)
        _commit_to_replica(scratch)
        _device(scratch)


class _Scratch:
    def __init__(self, api: httpx.Client, folder: Path) -> None:
        self.api, self.folder = api, folder
        self.slug = "followed"
        self._jobs = f"/api/projects/{_json(api.get('/api/me'))['workspace']['id']}/sync"
        _json(api.post("/api/connectors", json={"name": self.slug, "type": "push"}))

    def push(self, resource_type: str, records: Sequence[Json]) -> None:
        """Waits until they are in the mirror."""
        connector = {"connectorId": self.slug}
        for start in range(0, len(records), 1000):
            body = {"resourceType": resource_type, "resources": records[start : start + 1000]}
            job = _json(self.api.post(f"{self._jobs}/full", params=connector, json=body))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        address = f"{self._jobs}/jobs/{job['jobId']}"
        while _json(self.api.get(address, params=connector))["status"] != "success":
            if time.monotonic() > deadline:
                raise TimeoutError("A push was not applied. Is a worker running?")
            time.sleep(0.1)

    def replica(self, *resource_types: str) -> tuple[Replica, Path]:
        grants = [
            {"name": f"{self.slug}.{name}"}
            | ({"ownerAttribute": "userId"} if name in ("membership", "profile") else {})
            for name in resource_types
        ]
        fields = {"name": self.slug, "scopes": ["feed"], "subject": _SUBJECT, "aggregates": grants}
        token = _json(self.api.post("/api/tokens", json=fields))
        path = self.folder / f"{token['id']}.db"
        return Replica(str(self.api.base_url), token["token"], path), path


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


def _snapshot(scratch: _Scratch) -> None:
    scratch.push("user", [_user(number) for number in range(5000)])
    seconds = []
    for _ in range(3):
        with scratch.replica("user")[0] as replica:
            seconds.append(_timed(replica.pull))
            _require(len(replica.list(f"{scratch.slug}.user")) == 5000, "the snapshot is short")
    report("Snapshot of 5,000 into a replica, median", median(seconds), "s", ("under", 2))


def _commit_to_replica(scratch: _Scratch) -> None:
    """A change's `occurredAt` is taken just before its commit, by this machine's clock."""
    delays: Queue[float] = Queue()
    stop = Event()

    def note(change: Json) -> None:
        delays.put(time.time() - datetime.fromisoformat(change["occurredAt"]).timestamp())

    with scratch.replica("user")[0] as replica, ThreadPoolExecutor() as threads:
        replica.pull()
        threads.submit(replica.follow, note, stop=stop)
        try:
            seconds = []
            for number in range(40):
                scratch.push("user", [_user(number) | {"displayName": "Renamed"}])
                seconds.append(delays.get(timeout=_PATIENCE_SECONDS))
        finally:
            stop.set()
    report("From commit to a following replica, p95", p95_ms(seconds), "ms", ("under", 2000))


def _device(scratch: _Scratch) -> None:
    records = _access_records()
    for resource_type, of_type in records.items():
        scratch.push(resource_type, of_type)
    replica, path = scratch.replica(*records)
    with replica:
        replica.pull()
        question = ("kind-9", "edit", {"path": "org.region-3.unit-3.desk"})
        _require(replica.check(*question), "the check that is timed should allow")
        seconds = [_timed(replica.check, *question) for _ in range(2000)]
    report("A permission check, p95", p95_ms(seconds), "ms", ("under", 1))
    report("A device's replica of 272 records", path.stat().st_size / 1000, "KB", ("under", 500))


def _access_records() -> dict[str, list[Json]]:
    def records(stem: str, attributes: Sequence[Json]) -> list[Json]:
        return [{"externalId": f"{stem}-{n}", "attributes": a} for n, a in enumerate(attributes)]

    own_unit = {"under": [{"var": "resource.path"}, {"var": "ctx.user.org_unit_paths"}]}
    condition = {"and": [own_unit, {"in": ["role-0", {"var": "ctx.user.role_ids"}]}]}
    permissions = [
        {"resource": f"kind-{n}", "action": "edit", "condition": condition} for n in range(10)
    ]
    membership = {
        "userId": _SUBJECT,
        "status": "active",
        "roleIds": [f"role-{n}" for n in range(5)],
        "orgUnitIds": [f"unit-{n}" for n in range(4)],
    }
    units = [{"ltreePath": f"org.region-{n % 10}.unit-{n}"} for n in range(200)]
    return {
        "profile": records("profile", [{"userId": _SUBJECT, "settings": {"offlineEnabled": True}}]),
        "membership": records("membership", [membership]),
        "role": records("role", [{"permissions": permissions}] * 20),
        "org_unit_tree": records("unit", units),
        "feature_flag": records("flag", [{"flag": f"flag-{n}", "value": True} for n in range(50)]),
    }


def _user(number: int) -> Json:
    return {
        "externalId": f"u-{number}",
        "displayName": f"User {number}",
        "email": f"user{number}@example.com",
        "attributes": {f"field{n}": f"value {n} of user {number}" for n in range(20)},
    }


def _json(response: httpx.Response) -> Any:
    return response.raise_for_status().json()


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise RuntimeError(f"The measurement is void: {complaint}.")


def _timed(action: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began
