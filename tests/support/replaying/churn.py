"""A connector whose users and groups are written at once: by webhooks, and by whole listings."""

import hmac
import json
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from random import Random
from uuid import uuid4

from tests.support.http_server import LoopbackServer, Response
from tests.support.lying.directory import GROUP, TYPES, USER

_IDS = {USER: [f"u-{n}" for n in range(8)], GROUP: [f"g-{n}" for n in range(5)]}
_WEBHOOKS_IN_A_BURST = 3
# A hold would keep most of these changes out of the mirror.
_CONFIG = {"removalGuard": None}


class Churn:
    """Its listings are pushed, and applied by the short-job worker."""

    type_name = "push"

    def __init__(self, service, seed):
        self._service = service
        self.slug = f"churn-{self.type_name}"
        self._dice = {
            writer: Random(f"{seed} {self.slug} {writer}") for writer in (*TYPES, "listings")
        }
        self._records = {
            resource_type: {id_: _version(self._dice[resource_type], id_) for id_ in ids}
            for resource_type, ids in _IDS.items()
        }
        fields = {"name": self.slug, "type": self.type_name, "settings": self._settings()}
        self.connector = service.request("POST", "/api/connectors", json=fields).json()
        self._workspace_id = service.request("GET", "/api/me").json()["workspace"]["id"]
        # How often a user's webhook and a group's were under way together.
        self.overlaps = 0

    def load(self):
        """Only begins it: a worker does the rest."""
        for resource_type in TYPES:
            path = f"/api/connectors/{self.slug}/sync-config/{resource_type}"
            self._service.request("PUT", path, json=_CONFIG)
        self._list()

    def burst(self):
        """Its listings may land after it has ended."""
        with ThreadPoolExecutor() as threads:
            listing = threads.submit(self._list_with_gaps)
            of_groups, of_users = threads.map(self._send_webhooks, TYPES)
            listing.result()
        self.overlaps += sum(
            began < other_ended and other_began < ended
            for (began, ended), (other_began, other_ended) in product(of_groups, of_users)
        )

    def _settings(self):
        return {}

    def _list(self):
        for resource_type in TYPES:
            records = list(self._records[resource_type].values())
            body = {"resourceType": resource_type, "resources": records}
            body |= {"snapshotId": str(uuid4()), "final": True, "totalItems": len(records)}
            path = f"/api/projects/{self._workspace_id}/sync/full?connectorId={self.slug}"
            self._service.request("POST", path, json=body)

    def _list_with_gaps(self):
        """Those that are left out go stale, and return with a webhook or the next listing."""
        dice = self._dice["listings"]
        for resource_type, ids in _IDS.items():
            records = {id_: _version(dice, id_) for id_ in ids} | self._records[resource_type]
            edited, left_out = dice.sample(ids, 2)
            records[edited] = _version(dice, edited)
            del records[left_out]
            self._records[resource_type] = records
        self._list()

    def _send_webhooks(self, resource_type):
        """Gives when each began and ended."""
        dice, spans = self._dice[resource_type], []
        for record_id in dice.sample(_IDS[resource_type], _WEBHOOKS_IN_A_BURST):
            event = {"action": "deleted", "resourceType": resource_type, "resourceId": record_id}
            if dice.random() < 0.85:
                record = _version(dice, record_id)
                self._records[resource_type] = self._records[resource_type] | {record_id: record}
                data = {name: record[name] for name in ("displayName", "attributes")}
                event |= {"action": "updated", "data": data}
            began = time.monotonic()
            self._post(event)
            spans.append((began, time.monotonic()))
        return spans

    def _post(self, event):
        body = json.dumps(event).encode()
        signature = hmac.new(self.connector["webhookSecret"].encode(), body, "sha256").hexdigest()
        path, headers = f"/api/webhooks/{self.connector['id']}", {"X-Webhook-Signature": signature}
        self._service.request("POST", path, content=body, headers=headers)


class PulledChurn(Churn):
    """Its listings are fetched by a sync worker."""

    type_name = "command"

    def __init__(self, service, seed):
        self.upstream = LoopbackServer(self._answer)
        self.before_answering = lambda: None
        super().__init__(service, seed)

    def _settings(self):
        return {"url": f"{self.upstream.url}/command", "supportsGet": False}

    def _list(self):
        self._post({})

    def _answer(self, request):
        self.upstream.requests.clear()  # Nothing reads them, and a long run makes very many.
        records = list(self._records[request.json["resourceType"]].values())
        self.before_answering()
        return Response({"success": True, "data": {"resources": records, "nextCursor": None}})


def _version(dice, record_id):
    """Groups nest, also in circles. One without `members` has the users who claim it."""
    if record_id in _IDS[USER]:
        attributes = {"active": dice.random() < 0.7, "groups": sorted(dice.sample(_IDS[GROUP], 2))}
    elif dice.random() < 0.35:
        attributes = {}
    else:
        members = dice.sample(_IDS[USER], dice.randint(0, 3))
        attributes = {"members": sorted(members + dice.sample(_IDS[GROUP], dice.randint(0, 2)))}
    name = f"{dice.choice(['Red', 'Blue'])} {record_id}"
    return {"externalId": record_id, "displayName": name, "attributes": attributes}
