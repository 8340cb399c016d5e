"""Follows the feed into a replica throughout, and compares that with the mirror."""

import logging
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from syncstead_client import Replica
from tests.chaos.deployment import PATIENCE_SECONDS
from tests.support.lying.directory import TYPES
from tests.support.lying.judge import REPLICA_DIFFERS, revision_of

# Not `syncedAt`, which the feed does not keep up to date.
_COMPARED = ("id", "displayName", "email", "attributes", "syncHash", "staleSince")


class Follower:
    def __init__(self, replica, stories):
        self._replica = replica
        self._stories = {f"{story.slug}.{name}": story for story in stories for name in TYPES}
        self.changes = self.comparisons = 0

    def note_change(self, change):
        """The feed also shows a wrong removal that the next run mends before the judge looks."""
        self.changes += 1
        story, entity = self._stories.get(change["aggregate"]), change.get("entity")
        if story and entity and entity["staleSince"]:
            story.judge.check_removal(entity["externalId"], revision_of(entity))

    def compare(self, story):
        """For a story that is at rest. The replica must catch up by itself."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (differing := self._differences(story)) and time.monotonic() < deadline:
            time.sleep(0.25)
        self.comparisons += 1
        for record_id in differing:
            story.judge.report(REPLICA_DIFFERS, record_id, record_id)

    def _differences(self, story):
        copies = {
            entity["externalId"]: entity
            for resource_type in TYPES
            for entity in self._replica.list(f"{story.slug}.{resource_type}")
        }
        mirror = story.judge.resources
        return [
            record_id
            for record_id in sorted(copies.keys() | mirror.keys())
            if _compared(copies.get(record_id)) != _compared(mirror.get(record_id))
        ]


def _compared(resource):
    return resource and [resource[field] for field in _COMPARED]


@contextmanager
def following(deployment, stories):
    logging.getLogger("syncstead_client").setLevel(logging.ERROR)  # It warns of every outage.
    token = deployment.api.headers["Authorization"].removeprefix("Bearer ")
    stop = threading.Event()
    with (
        tempfile.TemporaryDirectory(prefix="syncstead-replica-") as folder,
        Replica(str(deployment.api.base_url), token, Path(folder) / "replica.db") as replica,
    ):
        follower = Follower(replica, stories)
        thread = threading.Thread(
            target=lambda: replica.follow(follower.note_change, stop=stop), daemon=True
        )
        thread.start()
        try:
            yield follower
        finally:
            stop.set()
            thread.join(5)
