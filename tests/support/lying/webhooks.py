"""The directory's webhooks: some are never sent, and the rest come late and out of order."""

import json
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import combinations

from standardwebhooks import Webhook

from tests.support.lying.directory import Version, type_of

LATE = "late webhook"
OUT_OF_ORDER = "webhook out of order"


@dataclass(frozen=True)
class _Event:
    version: Version
    action: str
    has_data: bool
    made_in_round: int
    due_in_round: int


class Webhooks:
    def __init__(self, service, connector, style, directory, random, journal):
        self._service, self._connector, self._style = service, connector, style
        self._directory, self._random, self._journal = directory, random, journal
        self._round = 0
        self._is_reliable = False
        self._waiting = []
        self._sending = threading.Lock()
        self._may_interrupt = False
        # By record id, the newest revision that was ever sent, that Syncstead ever answered with
        # `applied`, and that it acknowledged in any way in this round.
        self._sent, self.applied, self.acknowledged = {}, {}, {}
        self.count = 0

    def begin_round(self, reliable):
        """In a reliable round, every change is sent before the round ends."""
        self._round += 1
        self._is_reliable = reliable
        self.acknowledged.clear()

    def announce(self, version):
        # If every change were sent, the webhooks would make up for whatever a run gets wrong.
        if not self._is_reliable and self._random.random() < 0.6:
            return
        earlier = self._directory.history[version.id][:-1]
        action = "updated" if earlier and earlier[-1].exists else "created"
        delay = 0 if self._is_reliable else self._random.choice([0, 0, 1, 2])
        has_data = version.exists and self._random.random() < 0.8
        action = action if version.exists else "deleted"
        self._waiting.append(_Event(version, action, has_data, self._round, self._round + delay))

    def send_due(self, share=1.0):
        """Gives whether there was any."""
        with self._sending:
            due = self._due()
            for event in due[: round(len(due) * share)]:
                self._send(event)
        return bool(due)

    def interrupt(self):
        """Perhaps sends one, while Syncstead waits for an answer from the upstream."""
        if self._sending.acquire(blocking=False):
            try:
                if self._may_interrupt and self._random.random() < 0.2 and (due := self._due()):
                    self._send(due[0])
            finally:
                self._sending.release()

    @contextmanager
    def interrupting(self):
        """Once the block has ended, no webhook is on its way."""
        self._may_interrupt = True
        try:
            yield
        finally:
            with self._sending:
                self._may_interrupt = False

    def _due(self):
        due = [event for event in self._waiting if event.due_in_round <= self._round]
        self._random.shuffle(due)
        # The order is left to chance, except that one event always overtakes an older one.
        for one, other in combinations(due, 2):
            if one.version.id == other.version.id:
                first = max(one, other, key=lambda event: event.version.revision)
                return [first, *(event for event in due if event is not first)]
        return due

    def _send(self, event):
        self._waiting.remove(event)
        version = event.version
        outcome = self._post(event)
        self.count += 1
        form = event.action if event.has_data or not version.exists else f"{event.action}, no data"
        text = f"webhook for {version.id} revision {version.revision} ({form}) is {outcome}"
        if version.revision < self._sent.get(version.id, 0):
            self._journal.note_lie(OUT_OF_ORDER, text, about=version.id)
        elif event.made_in_round < self._round:
            self._journal.note_lie(LATE, text, about=version.id)
        else:
            self._journal.note(text, about=version.id)
        _keep_newest(self._sent, version)
        _keep_newest(self.acknowledged, version)
        if outcome == "applied":
            _keep_newest(self.applied, version)

    def _post(self, event):
        version = event.version
        document = {
            "action": event.action,
            "resourceType": type_of(version.id),
            "resourceId": version.id,
            "occurredAt": version.occurred_at.isoformat(),
        }
        if event.has_data:
            document["data"] = self._style.record(version)
        body, webhook_id, now = json.dumps(document), f"r-{version.revision}", datetime.now(UTC)
        signer = Webhook(self._connector["webhookSecret"])
        headers = {
            "webhook-id": webhook_id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": signer.sign(webhook_id, now, body),
        }
        path = f"/api/webhooks/{self._connector['id']}"
        return self._service.request("POST", path, content=body, headers=headers).json()["outcome"]


def _keep_newest(revisions, version):
    revisions[version.id] = max(revisions.get(version.id, 0), version.revision)
