"""The proof by model, for a test and for `bin/chaos`. docs/chaos.md describes it.

The `service` is Syncstead with its workers. It has:

    request(method, path, allowing=None, **options)  an httpx response: a success, or that status
"""

import threading
import time
from collections import Counter
from random import Random

from tests.support.lying.directory import GROUP, TYPES
from tests.support.lying.judge import STUCK, Violation
from tests.support.replaying import judge
from tests.support.replaying.churn import Churn, PulledChurn
from tests.support.replaying.receiver import FAILURES, FlakyReceiver
from tests.support.replaying.witness import Log, Witness, time_of

TOO_LITTLE = "too little happened for the changes to be judged"

SNAPSHOTS = "snapshots that counted"
RECALLED = "snapshots compared with a past that had changed since"
OVERLAPS = "webhooks of users and groups at once"
REPEATS = "deliveries that came again"
# Each must happen often enough, or a rule might hold only because nothing tried it.
KINDS = (
    *(f"resource.{what}" for what in ("created", "updated", "stale", "restored", "deleted")),
    *("user.deactivated", "user.activated", "membership.added", "membership.removed"),
    *("access.granted", "access.revoked", judge.BY_CLAIM, judge.BY_LIST, judge.BY_NESTING),
    *(f"receiver's failure: {failure}" for failure in FAILURES),
    *(SNAPSHOTS, RECALLED, OVERLAPS, REPEATS),
)

_WATCHED_IN_EACH = 3
_PATIENCE_SECONDS = 120
# Older ones are compared on the way, while the writers write, so that few are left for the end.
_MOST_UNRECALLED = 3


class Proof:
    """Call `begin` once all is loaded, `stop_writing` after the faults, and then `finish`."""

    def __init__(self, service, seed, chance_of_failure, seconds_between_bursts):
        self._service, self._seed, self._rest = service, seed, seconds_between_bursts
        self.receiver = FlakyReceiver(Random(f"{seed} receiver"), chance_of_failure)
        self.pulled = PulledChurn(service, seed)
        self._churns = [Churn(service, seed), self.pulled]
        self.witnesses, self.watched, self._unrecalled = {}, {}, {}
        self._recalled = Counter()
        self._ending, self._writers, self._errors = threading.Event(), [], []
        self.violations = []
        # What `finish` has judged: the log since the subscription was made, and the deliveries.
        self.log, self.accepted = [], []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._ending.set()
        self.receiver.stop()
        self.pulled.upstream.stop()

    def begin(self, other_slugs=()):
        """The others are connectors at rest. Their own writers are to call `observe`."""
        for churn in self._churns:
            churn.load()
        for slug in (*(churn.slug for churn in self._churns), *other_slugs):
            self._meet(slug)
        self._subscribe()
        self._log = Log(self._service, since="now")
        self._log.catch_up()
        for churn in self._churns:
            # Daemons, so that Ctrl-C need not wait for a request's patience to end.
            self._writers.append(threading.Thread(target=self._write, args=(churn,), daemon=True))
            self._writers[-1].start()

    def observe(self, slug):
        """Tries to take a snapshot, and compares an earlier one with the past."""
        if snapshot := self.witnesses[slug].take_snapshot():
            self._unrecalled[slug].append(snapshot)
        if len(self._unrecalled[slug]) > _MOST_UNRECALLED:
            # The first stays for the end, when its past lies furthest back.
            self._recall(slug, self._unrecalled[slug].pop(1))

    def counts(self):
        accepted = list(self.receiver.accepted)
        counts = Counter(dict.fromkeys(KINDS, 0))
        for slug, witness in self.witnesses.items():
            counts.update(judge.count_kinds(slug, witness.snapshots[0], accepted))
            counts[SNAPSHOTS] += len(witness.snapshots)
            counts[RECALLED] += self._recalled[slug]
        counts.update({f"receiver's failure: {f}": self.receiver.failures[f] for f in FAILURES})
        counts[OVERLAPS] = sum(churn.overlaps for churn in self._churns)
        counts[REPEATS] = len(accepted) - len(judge.first_arrivals(accepted))
        return counts

    def wait_for_enough(self, fewest):
        """The writers go on until every kind has happened that often."""

        def lacking():
            counts = self.counts()
            return [kind for kind in KINDS if counts[kind] < fewest]

        if not self._wait_until(lambda: not lacking()):
            self.violations.append(Violation(TOO_LITTLE, "the proof", ", ".join(lacking()), []))

    def stop_writing(self):
        self._ending.set()
        for writer in self._writers:
            writer.join()
        self._raise_a_writers_error()

    def finish(self):
        """Takes the last snapshots, waits for the deliveries, and judges."""
        for slug, witness in self.witnesses.items():
            if not self._wait_until(witness.take_snapshot):
                self.report_stuck(f"{slug} does not come to rest")
            for snapshot in self._unrecalled[slug]:
                self._recall(slug, snapshot)
        self._log.catch_up()
        self.log = self._log.changes
        self._wait_for_deliveries()
        # A last run may end later, and its changes are in no snapshot.
        end = time_of(self.log[-1])
        self.accepted = [one for one in self.receiver.accepted if time_of(one) <= end]
        self.violations += self.judge_deliveries(self.accepted)
        for slug, witness in self.witnesses.items():
            witness.log.catch_up()
            followed = witness.log.changes[witness.snapshots[0].length :]
            self.violations += judge.judge_following(
                [change for change in self.log if judge.connector_of(change) == slug],
                [change for change in followed if time_of(change) <= end],
            )

    def report_stuck(self, detail):
        self.violations.append(Violation(STUCK, "the proof", detail, []))

    def judge_deliveries(self, accepted):
        yield from judge.judge_arrivals(self.log, accepted, self.receiver.unverified)
        for slug, witness in self.witnesses.items():
            yield from judge.judge_replay(slug, self.watched[slug], witness.snapshots, accepted)

    def _meet(self, slug):
        witness = Witness(self._service, slug, Random(f"{self._seed} {slug} questions"))

        def is_loaded():
            witness.log.catch_up()
            return [c["type"] for c in witness.log.changes].count("collection.loaded") == len(TYPES)

        first = self._wait_until(lambda: is_loaded() and witness.take_snapshot())
        assert first, f"{slug} was not loaded"
        groups = sorted(key for key, one in first.resources.items() if one["resourceType"] == GROUP)
        self.witnesses[slug], self._unrecalled[slug] = witness, [first]
        self.watched[slug] = groups[:_WATCHED_IN_EACH]

    def _subscribe(self):
        groups = [
            {"connector": slug, "externalId": group_id}
            for slug, group_ids in self.watched.items()
            for group_id in group_ids
        ]
        fields = {"name": "proof", "url": self.receiver.url, "groups": groups}
        made = self._service.request("POST", "/api/subscriptions", json=fields).json()
        self.receiver.secret, self._path = made["secret"], f"/api/subscriptions/{made['id']}"

    def _write(self, churn):
        """The snapshots come after the rest, by when the burst's listings have mostly landed."""
        try:
            while not self._ending.is_set():
                churn.burst()
                self._ending.wait(self._rest)
                self.observe(churn.slug)
        except Exception as error:
            self._errors.append(error)

    def _recall(self, slug, snapshot):
        witness = self.witnesses[slug]
        self.violations.extend(judge.judge_past(slug, snapshot, witness.recall(snapshot)))
        self._recalled[slug] += len(witness.log.changes) > snapshot.length

    def _wait_for_deliveries(self):
        """As long as they keep coming, since a long run may leave a long backlog."""

        def has_caught_up():
            return not self._service.request("GET", self._path).json()["behindSince"]

        def count():
            return len({change["id"] for change in list(self.receiver.accepted)})

        before = None
        while before != (before := count()):
            if self._wait_until(has_caught_up):
                return
        self.report_stuck("deliveries have stopped")

    def _wait_until(self, condition):
        """Gives the condition's first true value, or None."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            self._raise_a_writers_error()
            if value := condition():
                return value
            time.sleep(0.25)
        return None

    def _raise_a_writers_error(self):
        if self._errors:
            raise self._errors[0]
