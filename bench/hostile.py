"""Clients that misbehave, and inputs at and past the limits."""

import io
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import httpx
import openpyxl
import psutil

from bench.deployment import Deployment
from bench.directory import serving_directory
from bench.report import report

_MEGABYTE = 1024 * 1024
_STREAMS, _IDLE, _STALLED = 1590, 420, 60
_OVERSIZED_EVERY_SECONDS = 10
_DEADLINE_SECONDS = 900
_WEB = "app.cli.web:create_web_app()"


class Shop:
    """A push connector, and a connector for files."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        new = {"name": "shop", "type": "push", "settings": {}}
        self.id = deployment.call("POST", "/api/connectors", new)["id"]
        deployment.call("POST", "/api/connectors", {"name": "files", "type": "csv", "settings": {}})
        self.base = f"/api/projects/{deployment.call('GET', '/api/me')['workspace']['id']}/sync"

    def push(self, items: bytes, resource_type: str = "user") -> httpx.Response:
        body = b'{"resourceType": "%b", "resources": [%b]}' % (resource_type.encode(), items)
        return self._post(f"{self.base}/full?connectorId={self.id}", body)

    def upload(self, content: bytes, resource_type: str = "user") -> httpx.Response:
        return self._post(f"/api/connectors/files/upload/{resource_type}", content)

    def send_webhook(self, body: bytes) -> httpx.Response:
        return self._post(f"/api/webhooks/{self.id}", body)

    def job_path(self, accepted: Any) -> str:
        return f"{self.base}/jobs/{accepted['jobId']}"

    def outcome(self, answer: httpx.Response) -> str:
        """`refused`, whether at once or by its job, or `taken`."""
        if answer.status_code in (413, 422):
            return "refused"
        path, deadline = self.job_path(answer.raise_for_status().json()), _deadline()
        while not (job := self._deployment.call("GET", path))["endedAt"]:
            if time.monotonic() > deadline:
                raise RuntimeError(f"The job did not end: {job}")
            time.sleep(0.3)
        return "refused" if job["failed"] or job["error"] else "taken"

    def _post(self, path: str, body: bytes) -> httpx.Response:
        """In pieces. httpx copies the rest at each send, which would hold up the timing threads."""
        pieces = (body[at : at + _MEGABYTE] for at in range(0, len(body), _MEGABYTE))
        length = {"Content-Length": str(len(body))}
        return self._deployment.api.post(
            path, content=pieces, headers=length, timeout=_DEADLINE_SECONDS
        )


@contextmanager
def crowding(deployment: Deployment, shop: Shop) -> Iterator[None]:
    """Event streams, idle connections and stalled bodies, and now and then an input too large."""
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 8192), hard_limit))
    host = deployment.url.removeprefix("http://")
    headers = f"HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {deployment.token}\r\n"
    stalled = f"POST {shop.base}/full?connectorId={shop.id} {headers}Content-Length: 9000\r\n\r\n{{"
    requests = [
        *[f"GET /sync/v1/events {headers}\r\n"] * _STREAMS,
        *[f"GET /healthz {headers}\r\n"] * _IDLE,
    ]
    senders, done = list(_past_the_limits(shop).values()), threading.Event()

    def keep_sending() -> None:
        while not done.is_set():
            senders.append(senders.pop(0))
            senders[-1]()
            done.wait(_OVERSIZED_EVERY_SECONDS)

    with ExitStack() as stack:
        for request in [*requests, *[stalled] * _STALLED]:
            address = ("127.0.0.1", int(host.rpartition(":")[2]))
            connection = stack.enter_context(socket.create_connection(address, timeout=30))
            connection.sendall(request.encode())
            if request != stalled:
                connection.recv(4096)
        sending = stack.enter_context(ThreadPoolExecutor(1)).submit(keep_sending)
        try:
            yield
        finally:
            done.set()
            sending.result()


def measure_inputs(deployment: Deployment, shop: Shop) -> None:
    """One at a time, so that each one's cost is its own."""
    web, workers = deployment.processes(_WEB), deployment.processes("worker")
    for name, send in _past_the_limits(shop).items():
        before = _cpu_seconds([*web, *workers])
        outcome = shop.outcome(send())
        if outcome != "refused":
            raise RuntimeError(f"{name} was not refused.")
        report(
            f"Refusing {name}", _cpu_seconds([*web, *workers]) - before, "s of CPU", ("under", 1)
        )
    for name, take in _within_the_limits(deployment, shop).items():
        with ThreadPoolExecutor(1) as pool:
            taking, peaks = pool.submit(take), [0, 0]
            while not taking.done():
                peaks = [*map(max, peaks, map(_most_memory, (web, workers)))]
                time.sleep(0.02)
            if taking.result() != "taken":
                raise RuntimeError(f"{name} was refused.")
        for role, peak in zip(("web", "worker"), peaks, strict=True):
            report(f"Taking {name}: {role}", peak / _MEGABYTE, "MB", ("under", 400))


def _past_the_limits(shop: Shop) -> dict[str, Callable[[], httpx.Response]]:
    empty_lists = b'{"externalId": "x", "attributes": {"a": [%b[]]}}' % (b"[]," * 10_800_000)
    headers = b"id," + b",".join(b"h%d" % number for number in range(16_000))
    return {
        "an item of 31 MB, full of `[]`": partial(shop.push, empty_lists, "odd"),
        "an upload of 101 MB": partial(shop.upload, b"x" * (101 * _MEGABYTE)),
        "a webhook of 25 MB": partial(shop.send_webhook, b" " * (25 * _MEGABYTE)),
        "a file with 16,000 headers": partial(shop.upload, headers + b"\n1,a" * 400),
    }


def _within_the_limits(deployment: Deployment, shop: Shop) -> dict[str, Callable[[], str]]:
    def pushing_groups() -> str:
        members = b",".join(b'"%036d"' % number for number in range(400_000))
        group = b'{"externalId": "g-%d", "attributes": {"members": [%b]}}'
        return shop.outcome(shop.push(b",".join(group % (n, members) for n in (1, 2)), "group"))

    def uploading_a_wide_file() -> str:
        header = b"id,name," + b",".join(b"column %d" % number for number in range(200))
        rest = b",".join([b"some words of a cell"] * 200)
        rows = (b"%d,Name %d,%b" % (number, number, rest) for number in range(24_000))
        return shop.outcome(shop.upload(b"\n".join([header, *rows]), "wide"))

    def syncing_one_page() -> str:
        with serving_directory(90_000) as directory:
            directory.answer_in_one_page()
            deployment.add_connector("one-page", directory)
            deployment.sync("one-page", added=directory.size)
        return "taken"

    return {
        "a workbook with stray cells in XFD": lambda: shop.outcome(shop.upload(_stray_cells())),
        "a push of two groups of 400,000": pushing_groups,
        "a file of 97 MB and 202 columns": uploading_a_wide_file,
        "an upstream's page of 90,000 users": syncing_one_page,
    }


def _stray_cells() -> bytes:
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    sheet = workbook.create_sheet("People", 0)
    sheet.append(["id", "name"])
    for row in range(2, 500):
        sheet.append([f"u-{row}", f"Name {row}"])
        sheet[f"XFD{row}"] = " "
    workbook.save(file)
    return file.getvalue()


def _cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _most_memory(processes: list[psutil.Process]) -> int:
    return max(process.memory_info().rss for process in processes)


def _deadline() -> float:
    return time.monotonic() + _DEADLINE_SECONDS
