"""Everything that could stall the service, at once, while others go about their business."""

import hmac
import json
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from http.client import HTTPConnection, HTTPException
from itertools import count
from typing import Any, NamedTuple, TypeVar

from bench import hostile
from bench.deployment import Deployment, running_deployment
from bench.directory import Directory, serving_directory
from bench.report import p95_ms, percentile_ms, report

ResultT = TypeVar("ResultT")

_BUSY = "/api/connectors/busy"
_NO_ANSWER = 599
_LONGEST_WAIT_SECONDS = 120


class _Answer(NamedTuple):
    status: int
    seconds: float


def measure_load(users: int) -> None:
    with ExitStack() as stack:
        sizes = (users, 200, 1, 1)
        busy, small, limited, slow = (stack.enter_context(serving_directory(n)) for n in sizes)
        deployment = stack.enter_context(running_deployment())
        scene = _Scene(deployment, busy, small, slow)
        limited.limit_rate(retry_after=900)
        for slug in ("limited-1", "limited-2"):
            deployment.add_connector(slug, limited)
        deployment.come_to_rest()
        scene.play()
        hostile.measure_inputs(deployment, scene.shop)


class _Scene:
    def __init__(
        self, deployment: Deployment, busy: Directory, small: Directory, slow: Directory
    ) -> None:
        self.deployment, self.directory, call = deployment, busy, deployment.call
        self.busy = deployment.add_connector("busy", busy)
        deployment.sync("busy", added=busy.size)
        call("PUT", f"{_BUSY}/sync-config/group", {"enabled": False})
        deployment.sync("busy", "group", added=2)
        self.groups = {
            g["externalId"]: g["id"] for g in self._listed(f"{_BUSY}/resources?type=group")
        }
        deployment.add_connector("small", small)
        deployment.sync("small", added=small.size)
        self.small_ids = [u["externalId"] for u in self._listed("/api/connectors/small/resources")]
        slow.delay_each_fetch(9)
        self.slow_id = json.loads(next(slow.pages()))["Resources"][0]["id"]
        self.slow = [deployment.add_connector(f"slow-{number}", slow) for number in range(3)]
        self.shop = hostile.Shop(deployment)

    def play(self) -> None:
        deployment, size = self.deployment, self.directory.size
        limited = [self._trigger(f"limited-{number}") for number in (1, 2)]
        with (
            hostile.crowding(deployment, self.shop),
            _repeated(lambda _: self._request("GET", "/readyz"), 0.1) as probes,
            _repeated(self._look_up, 0.1) as lookups,
            _repeated(self._send_webhook, 0.1) as webhooks,
            _repeated(self._ask_for_slow_fetches, 9),
            _repeated(self._sync_small, 5) as syncs,
            _repeated(self._push_one, 2) as pushes,
            _repeated(self._read_members, 1) as members,
        ):
            self.directory.change_all()
            changing = deployment.sync("busy", updated=size).seconds
            approving = self._hold_and_approve(size * 2 // 5)
        report(f"Changing {size:,} users, beside all the rest", changing, "s")
        report(f"Approving {size * 2 // 5:,} held changes", approving, "s")
        _report_answers("`/readyz`", _results(probes))
        _report_answers("Another connector's lookups", _results(lookups))
        self._report_webhooks(_results(webhooks))
        for name, futures in (("A small sync", syncs), ("A push of one item", pushes)):
            waits = _results(futures)
            report(f"{name} starts, the latest of {len(waits)}", max(waits), "s", ("under", 3))
        afterwards = [self._read_members(number) for number in range(40)]
        for when, times in (("while they change", _results(members)), ("afterwards", afterwards)):
            large, few = map(statistics.median, zip(*times, strict=True))
            name = f"A page of members, from {size:,} beside 50, {when}"
            report(name, large / few, "times", ("at most", 3))
        runs = [deployment.call("GET", f"/api/runs/{run_id}") for run_id in limited]
        if any(run["endedAt"] or not run["rateLimitedUntil"] for run in runs):
            raise RuntimeError(f"The rate-limited runs should still be waiting: {runs}")

    def _hold_and_approve(self, held: int) -> float:
        config = f"{_BUSY}/sync-config/user"
        self.deployment.call("PUT", config, {"massChanges": "hold"})
        self.directory.deactivate(held)
        self.deployment.sync("busy", heldChanges=held)
        started = time.perf_counter()
        if self.deployment.call("POST", f"{config}/hold/approve")["changed"] != held:
            raise RuntimeError("The approval did not cover the hold.")
        return time.perf_counter() - started

    def _look_up(self, number: int) -> _Answer:
        external_id = self.small_ids[number % len(self.small_ids)]
        return self._request("GET", f"/api/connectors/small/resources/user/{external_id}")

    def _send_webhook(self, number: int) -> _Answer:
        event = {"resourceId": f"hooked-{number}", "data": {"displayName": f"Hooked {number}"}}
        return self._post_event(self.busy, event)

    def _ask_for_slow_fetches(self, _number: int) -> None:
        for connector in self.slow:
            self._post_event(connector, {"resourceId": self.slow_id})

    def _post_event(self, connector: Any, event: dict[str, Any]) -> _Answer:
        body = json.dumps({"action": "created", "resourceType": "user"} | event).encode()
        signature = hmac.digest(connector["webhookSecret"].encode(), body, "sha256").hex()
        path = f"/api/webhooks/{connector['id']}"
        return self._request("POST", path, body, {"X-Webhook-Signature": signature})

    def _sync_small(self, _number: int) -> float:
        return self._wait_for_start(f"/api/runs/{self._trigger('small')}", "queuedAt")

    def _push_one(self, number: int) -> float:
        job = self.shop.push(b'{"externalId": "p-%d"}' % number).raise_for_status().json()
        return self._wait_for_start(self.shop.job_path(job), "acceptedAt")

    def _read_members(self, number: int) -> tuple[float, float]:
        """The first page and the next by turns, of the large group and then of the small."""
        paths = (
            f"/api/resources/{self.groups[name]}/members?page={number % 2 + 1}"
            for name in ("everyone", "few")
        )
        large, few = (self._request("GET", path) for path in paths)
        if large.status != 200 or few.status != 200:
            raise RuntimeError(f"A page of members answered {large.status} or {few.status}.")
        return large.seconds, few.seconds

    def _report_webhooks(self, answers: list[_Answer]) -> None:
        name, times = (
            f"{len(answers):,} webhooks to the busy connector",
            [a.seconds for a in answers],
        )
        report(f"{name}, p95", p95_ms(times), "ms", ("under", 1000))
        report("… answered 202", 100 * sum(a.status == 202 for a in answers) / len(answers), "%")
        failed = sum(answer.status not in (200, 202) for answer in answers)
        report("… failed", failed, "of them", ("at most", 0))
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while (lost := len(answers) - self._count_hooked()) and time.monotonic() < deadline:
            time.sleep(1)
        report("… lost", lost, "of them", ("at most", 0))

    def _count_hooked(self) -> int:
        return int(self.deployment.call("GET", f"{_BUSY}/resources?search=hooked")["total"])

    def _trigger(self, slug: str) -> str:
        path = f"/api/connectors/{slug}/sync-config/user/trigger"
        return str(self.deployment.call("POST", path, {"wait": False})["runId"])

    def _wait_for_start(self, path: str, since: str) -> float:
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while not (work := self.deployment.call("GET", path))["startedAt"]:
            if time.monotonic() > deadline:
                return _LONGEST_WAIT_SECONDS
            time.sleep(0.5)
        started, asked = (datetime.fromisoformat(work[name]) for name in ("startedAt", since))
        return (started - asked).total_seconds()

    def _listed(self, path: str) -> Any:
        return self.deployment.call("GET", path)["data"]

    def _request(
        self, method: str, path: str, body: bytes | None = None, headers: Any = None
    ) -> _Answer:
        """On a new connection, which has to get past the idle ones."""
        headers = headers or {"Authorization": f"Bearer {self.deployment.token}"}
        host, started = self.deployment.url.removeprefix("http://"), time.perf_counter()
        try:
            with closing(HTTPConnection(host, timeout=30)) as connection:
                connection.request(method, path, body, headers)
                reply = connection.getresponse()
                reply.read()
                return _Answer(reply.status, time.perf_counter() - started)
        except (OSError, HTTPException):
            return _Answer(_NO_ANSWER, time.perf_counter() - started)


@contextmanager
def _repeated(act: Callable[[int], ResultT], every: float) -> Iterator[list[Future[ResultT]]]:
    """By the clock, without waiting for the last one: a slow answer must not thin out the load."""
    futures: list[Future[ResultT]] = []
    done, began = threading.Event(), time.monotonic()

    def keep_submitting() -> None:
        for number in count():
            if done.wait(began + number * every - time.monotonic()):
                return
            futures.append(pool.submit(act, number))

    with ThreadPoolExecutor(100) as pool:
        clock = pool.submit(keep_submitting)
        try:
            yield futures
        finally:
            done.set()
            clock.result()


def _results(futures: list[Future[ResultT]]) -> list[ResultT]:
    return [future.result() for future in futures]


def _report_answers(name: str, answers: list[_Answer]) -> None:
    p99 = percentile_ms([answer.seconds for answer in answers], 99)
    report(f"{name}, p99 of {len(answers):,}", p99, "ms", ("under", 250))
    report("… failed", sum(answer.status != 200 for answer in answers), "of them", ("at most", 0))
