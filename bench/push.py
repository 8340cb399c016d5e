"""The same users, pushed as one snapshot."""

import time
from collections.abc import Iterator

import orjson

from app.upstreams.scim.mapping import to_records
from bench.deployment import Deployment
from bench.directory import Directory
from bench.report import Figure

_BATCH = 1000
_DEADLINE_SECONDS = 1800


def measure_push(
    deployment: Deployment, directory: Directory, first_sync_seconds: float
) -> Iterator[Figure]:
    new = {"name": "pushed", "type": "push", "settings": {}}
    query = {"connectorId": deployment.call("POST", "/api/connectors", new)["id"]}
    base = f"/api/projects/{deployment.call('GET', '/api/me')['workspace']['id']}/sync"
    bodies = _bodies(directory)
    deployment.come_to_rest()
    started = time.perf_counter()
    for body in bodies:
        headers = {"Content-Type": "application/json"}
        reply = deployment.api.post(f"{base}/full", params=query, content=body, headers=headers)
        last_job = f"{base}/jobs/{reply.raise_for_status().json()['jobId']}"
    while deployment.api.get(last_job, params=query).json()["status"] in ("queued", "running"):
        if time.perf_counter() - started > _DEADLINE_SECONDS:
            break
        time.sleep(0.1)
    seconds = time.perf_counter() - started
    stored = deployment.call("GET", "/api/connectors/pushed/resources")["total"]
    if stored != directory.size:
        raise RuntimeError(f"Only {stored} of {directory.size} pushed records were stored.")
    yield Figure("Push", seconds, "s")
    rate = first_sync_seconds / seconds
    yield Figure("Push, against the first sync's rate", rate, "times", ("at least", 0.5))


def _bodies(directory: Directory) -> list[bytes]:
    records = [r for page in directory.pages() for r in to_records(orjson.loads(page)["Resources"])]
    batches = [
        {"resourceType": "user", "snapshotId": "bench", "resources": records[at : at + _BATCH]}
        for at in range(0, len(records), _BATCH)
    ]
    batches[-1] |= {"final": True, "totalItems": len(records)}
    return [orjson.dumps(batch) for batch in batches]
