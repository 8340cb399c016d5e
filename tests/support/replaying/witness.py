"""Takes snapshots of one connector through the API, and later asks the past the same questions."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from tests.support.lying.directory import GROUP, TYPES, USER

DIRECT, TRANSITIVE, GROUPS, ITSELF = "members", "transitive members", "groups", "record"
# What follows the resource's path, and the query.
_REQUESTS = {
    DIRECT: ("/members", {"pageSize": 1000}),
    TRANSITIVE: ("/members", {"pageSize": 1000, "transitive": True}),
    GROUPS: ("/groups", {"pageSize": 1000, "transitive": True}),
    ITSELF: ("", {}),
}
# Each costs two requests, so only some resources are asked about singly.
_SAMPLED = 3


def time_of(change):
    return datetime.fromisoformat(change["timestamp"])


class Log:
    """Follows `GET /api/changes`, and keeps what it has read."""

    def __init__(self, service, **query):
        self._service, self._query = service, query | {"limit": 1000}
        self.changes = []

    def catch_up(self):
        """Gives the number of changes so far."""
        while True:
            page = self._service.request("GET", "/api/changes", params=self._query).json()
            self.changes += page["data"]
            self._query["cursor"] = page["nextCursor"]
            if page["complete"]:
                return len(self.changes)


@dataclass
class Snapshot:
    # How many changes the connector's log held, and the time of the last.
    length: int
    at: datetime
    # By external id.
    resources: dict
    # By external id and question.
    answers: dict

    def pairs(self, question):
        """Each group's external id with each of its members."""
        return [
            (group_id, member)
            for (group_id, asked), members in self.answers.items()
            if asked == question
            for member in members
        ]


class Witness:
    """For one thread at a time."""

    def __init__(self, service, slug, dice):
        self._service, self.slug, self._dice = service, slug, dice
        self.log = Log(service, collection=[f"{slug}.{name}" for name in TYPES])
        self.snapshots = []

    def take_snapshot(self):
        """None if the connector's log grew meanwhile."""
        length = self.log.catch_up()
        listed = self._ask(f"/api/connectors/{self.slug}/resources", pageSize=1000)
        resources, answers = {one["externalId"]: one for one in listed}, {}
        for external_id, question in self._questions(resources):
            # Saves the other requests once the snapshot is spoiled.
            if len(answers) % 8 == 7 and self.log.catch_up() != length:
                return None
            answers[external_id, question] = self._ask_about(resources[external_id], question)
        if self.log.catch_up() != length:
            return None
        assert None not in answers.values(), "a listed resource gave 404, and no change says why"
        self.snapshots.append(Snapshot(length, time_of(self.log.changes[-1]), resources, answers))
        return self.snapshots[-1]

    def recall(self, snapshot):
        """Yields each question, the time for which it was asked, and the past's answer.

        A snapshot holds from its last commit until just before the next, so both ends are tried.
        """
        following = self.log.changes[snapshot.length : snapshot.length + 1]
        ends = [snapshot.at, *(time_of(one) - timedelta(microseconds=1) for one in following)]
        for external_id, question in snapshot.answers:
            at, resource = self._dice.choice(ends), snapshot.resources[external_id]
            yield (
                (external_id, question),
                at,
                self._ask_about(resource, question, at=at.isoformat()),
            )

    def _questions(self, resources):
        ids = {t: sorted(k for k, r in resources.items() if r["resourceType"] == t) for t in TYPES}
        for group_id in ids[GROUP]:
            if not resources[group_id]["staleSince"]:
                yield from ((group_id, DIRECT), (group_id, TRANSITIVE))
        for question, among in ((GROUPS, ids[USER]), (ITSELF, sorted(resources))):
            for external_id in self._dice.sample(among, min(_SAMPLED, len(among))):
                yield external_id, question

    def _ask_about(self, resource, question, **more):
        suffix, query = _REQUESTS[question]
        return self._ask(f"/api/resources/{resource['id']}{suffix}", **query, **more)

    def _ask(self, path, **query):
        """A resource, or all pages of a list. None if it is not there, as after a deletion."""
        response = self._service.request("GET", path, params=query, allowing=404)
        if response.status_code == 404:
            return None
        if "data" not in (body := response.json()):
            return _comparable(body)
        rest = body["nextCursor"] and self._ask(path, **query | {"cursor": body["nextCursor"]})
        return [*map(_comparable, body["data"]), *(rest or ())]


def _comparable(resource):
    """`syncedAt` moves without a change."""
    return {name: value for name, value in resource.items() if name != "syncedAt"}
