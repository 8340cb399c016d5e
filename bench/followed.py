"""The push connector that the replicas are measured on, and its records."""

import time
from collections.abc import Sequence
from typing import Any

import httpx

Json = dict[str, Any]

PATIENCE_SECONDS = 300
SUBJECT = "u-7"
# Its condition reads the subject's org units and roles, and holds.
ALLOWED = ("kind-9", "edit", {"path": "org.region-3.unit-3.desk"})


class Followed:
    def __init__(self, api: httpx.Client) -> None:
        self.api, self.url = api, str(api.base_url).rstrip("/")
        self.slug = "followed"
        self._jobs = f"/api/projects/{_json(api.get('/api/me'))['workspace']['id']}/sync"
        _json(api.post("/api/connectors", json={"name": self.slug, "type": "push"}))

    def push(self, resource_type: str, records: Sequence[Json]) -> None:
        """Waits until they are in the mirror."""
        connector = {"connectorId": self.slug}
        for start in range(0, len(records), 1000):
            body = {"resourceType": resource_type, "resources": records[start : start + 1000]}
            job = _json(self.api.post(f"{self._jobs}/full", params=connector, json=body))
        deadline = time.monotonic() + PATIENCE_SECONDS
        address = f"{self._jobs}/jobs/{job['jobId']}"
        while _json(self.api.get(address, params=connector))["status"] != "success":
            if time.monotonic() > deadline:
                raise TimeoutError("A push was not applied. Is a worker running?")
            time.sleep(0.1)

    def token(self, *resource_types: str) -> str:
        grants = [
            {"name": f"{self.slug}.{name}"}
            | ({"ownerAttribute": "userId"} if name in ("membership", "profile") else {})
            for name in resource_types
        ]
        fields = {"name": self.slug, "scopes": ["feed"], "subject": SUBJECT, "aggregates": grants}
        return str(_json(self.api.post("/api/tokens", json=fields))["token"])


def access_records() -> dict[str, list[Json]]:
    def records(stem: str, attributes: Sequence[Json]) -> list[Json]:
        return [{"externalId": f"{stem}-{n}", "attributes": a} for n, a in enumerate(attributes)]

    own_unit = {"under": [{"var": "resource.path"}, {"var": "ctx.user.org_unit_paths"}]}
    condition = {"and": [own_unit, {"in": ["role-0", {"var": "ctx.user.role_ids"}]}]}
    permissions = [
        {"resource": f"kind-{n}", "action": "edit", "condition": condition} for n in range(10)
    ]
    membership = {
        "userId": SUBJECT,
        "status": "active",
        "roleIds": [f"role-{n}" for n in range(5)],
        "orgUnitIds": [f"unit-{n}" for n in range(4)],
    }
    units = [{"ltreePath": f"org.region-{n % 10}.unit-{n}"} for n in range(200)]
    return {
        "profile": records("profile", [{"userId": SUBJECT, "settings": {"offlineEnabled": True}}]),
        "membership": records("membership", [membership]),
        "role": records("role", [{"permissions": permissions}] * 20),
        "org_unit_tree": records("unit", units),
        "feature_flag": records("flag", [{"flag": f"flag-{n}", "value": True} for n in range(50)]),
    }


def user(number: int) -> Json:
    return {
        "externalId": f"u-{number}",
        "displayName": f"User {number}",
        "email": f"user{number}@example.com",
        "attributes": {f"field{n}": f"value {n} of user {number}" for n in range(20)},
    }


def require(condition: bool, complaint: str) -> None:
    if not condition:
        raise RuntimeError(f"The measurement is void: {complaint}.")


def _json(response: httpx.Response) -> Any:
    return response.raise_for_status().json()
