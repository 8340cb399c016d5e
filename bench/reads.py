"""Reads over HTTP, one after another on a kept-alive connection."""

import random
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from itertools import cycle

from bench.deployment import EMAIL, PASSWORD, Deployment
from bench.directory import Directory
from bench.report import p95_ms, report
from bench.syncs import MAIN

_REQUESTS = 60
_LOOKUPS = 2000
_CALLERS = 4
_LIST = f"/api/connectors/{MAIN}/resources"


class Reader:
    """With the standard library's client, which adds the least time of its own."""

    def __init__(self, deployment: Deployment) -> None:
        self._connection = HTTPConnection(deployment.url.removeprefix("http://"), timeout=60)
        self._headers = {
            "Authorization": f"Bearer {deployment.token}",
            "Cookie": _log_in(deployment),
        }

    def time(self, path: str, expected_cache: str | None = None) -> float:
        started = time.perf_counter()
        self._connection.request("GET", path, headers=self._headers)
        reply = self._connection.getresponse()
        reply.read()
        seconds = time.perf_counter() - started
        if reply.status != 200 or expected_cache not in (None, reply.getheader("X-Cache")):
            raise RuntimeError(f"{path} answered {reply.status}, {reply.getheader('X-Cache')}")
        return seconds


def _log_in(deployment: Deployment) -> str:
    with deployment.client() as browser:
        token = re.findall(r'name="csrf_token"[^>]*value="([^"]+)"', browser.get("/login").text)[0]
        browser.post("/login", data={"email": EMAIL, "password": PASSWORD, "csrf_token": token})
        return "; ".join(f"{name}={value}" for name, value in browser.cookies.items())


def _kinds_of_read(deployment: Deployment, size: int) -> dict[str, Callable[[], str]]:
    chance = random.Random(1)
    sample = deployment.call("GET", f"{_LIST}?pageSize=1000&page={max(1, size // 3000)}")["data"]
    browse = f"/connectors/{sample[0]['connectorId']}/resources"
    letters = cycle("aqe7zm")

    def some(field: str) -> str:
        return str(chance.choice(sample)[field])

    def family_name() -> str:
        return some("displayName").split()[-1]

    return {
        "API list, first page": lambda: f"{_LIST}?type=user",
        "API list, any page": lambda: f"{_LIST}?type=user&page={chance.randint(1, size // 20)}",
        "API list, last page": lambda: f"{_LIST}?type=user&page={size // 20}",
        "API search, a family name": lambda: f"{_LIST}?search={family_name()}",
        "API search, one letter": lambda: f"{_LIST}?search={next(letters)}",
        "API search, a text that all hold": lambda: f"{_LIST}?search=example.com",
        "Dashboard list": lambda: browse,
        "Dashboard search, one letter": lambda: f"{browse}?search={next(letters)}",
        "Dashboard resource page": lambda: f"/resources/{some('id')}",
        "Dashboard overview": lambda: "/",
    }


def measure_reads(deployment: Deployment, size: int) -> None:
    reader = Reader(deployment)
    for name, path in _kinds_of_read(deployment, size).items():
        times = [reader.time(path()) for _ in range(_REQUESTS)]
        report(f"{name}, p95", p95_ms(times), "ms", ("under", 100))


def measure_lookups(deployment: Deployment) -> None:
    sample = deployment.call("GET", f"{_LIST}?pageSize=100")["data"]
    paths = [f"{_LIST}/user/{resource['externalId']}" for resource in sample]
    readers = [Reader(deployment) for _ in range(_CALLERS)]
    for path in paths:
        readers[0].time(path)

    def look_up(reader: Reader) -> list[float]:
        return [reader.time(paths[number % len(paths)], "hit") for number in range(_LOOKUPS)]

    report("Cached lookup, p95", p95_ms(look_up(readers[0])), "ms", ("under", 5))
    started = time.perf_counter()
    with ThreadPoolExecutor(_CALLERS) as pool:
        answered = sum(map(len, pool.map(look_up, readers)))
    rate = answered / (time.perf_counter() - started)
    report(f"Cached lookups, {_CALLERS} callers", rate, "a second")


def measure_reads_during_sync(deployment: Deployment, directory: Directory) -> None:
    """Any read that fails ends the benchmark."""
    reader = Reader(deployment)
    paths: Iterable[Callable[[], str]] = cycle(_kinds_of_read(deployment, directory.size).values())
    deployment.add_connector("busy", directory)
    deployment.come_to_rest()
    times = []
    with ThreadPoolExecutor(1) as pool:
        syncing = pool.submit(deployment.sync, "busy", added=directory.size)
        for path in paths:
            times.append(reader.time(path()))
            if syncing.done():
                break
        syncing.result()
    name = f"All those reads during a first sync, p95 of {len(times)}, none failing"
    report(name, p95_ms(times), "ms", ("under", 300))
