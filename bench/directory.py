"""Made-up SCIM users of about 680 bytes, served from memory by a process of its own."""

import json
import multiprocessing
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection
from typing import Any
from urllib.parse import parse_qs, urlsplit
from uuid import UUID

import httpx

PAGE_SIZE = 500
# How a `rest` connector reads the same pages.
USERS_AS_REST = {
    "path": "/Users",
    "items": "Resources",
    "email": "emails[0].value",
    "paging": "offset",
    "pageParam": "startIndex",
    "pageSizeParam": "count",
    "startAt": 1,
}

_SYLLABLES = "al an ar bel bo ca da del en fa gor ha ia jo ka lin ma nor ol pe ra sen ta ul vi wen"
_TITLES = ("Engineer", "Analyst", "Designer", "Manager", "Director", "Accountant")
_DEPARTMENTS = ("Research", "Sales", "Support", "Finance", "Operations", "Legal")
_ENTERPRISE = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"


def _user(number: int, chance: random.Random) -> bytes:
    """Ids are random, as real ones are: ids in order would flatter every index."""
    syllables = _SYLLABLES.split()
    given, family = ("".join(chance.choices(syllables, k=k)).title() for k in (2, 3))
    email = f"{given}.{family}{number}@example.com".lower()
    user = {
        "schemas": ["urn:ietf:params:scim:schemas:core:2.0:User", _ENTERPRISE],
        "id": str(UUID(int=chance.getrandbits(128), version=4)),
        "userName": email,
        "displayName": f"{given} {family}",
        "name": {"givenName": given, "familyName": family},
        "title": chance.choice(_TITLES),
        "active": True,
        "userType": "Employee",
        "locale": "en-US",
        "timezone": "Europe/Paris",
        "emails": [{"value": email, "type": "work", "primary": True}],
        _ENTERPRISE: {"employeeNumber": f"{number:07}", "department": chance.choice(_DEPARTMENTS)},
        "meta": {
            "resourceType": "User",
            "created": "2025-03-01T09:00:00Z",
            "lastModified": "2026-01-05T10:00:00Z",
        },
    }
    return json.dumps(user, separators=(",", ":")).encode()


class _Server(ThreadingHTTPServer):
    users: list[bytes]
    delay_seconds = 0.0
    edits = 0


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def do_GET(self) -> None:
        query = parse_qs(urlsplit(self.path).query)
        start = int(query["startIndex"][0]) - 1
        users = self.server.users[start : start + int(query["count"][0])]
        time.sleep(self.server.delay_seconds)
        total = len(self.server.users)
        self._send(b'{"totalResults":%d,"Resources":[%b]}' % (total, b",".join(users)))

    def do_POST(self) -> None:
        _, control, value = self.path.split("/")
        if control == "delay":
            self.server.delay_seconds = float(value)
        else:
            users, every = self.server.users, int(value)
            for index in range(self.server.edits, len(users), every):
                users[index] = users[index].replace(b'"title":"', b'"title":"Senior ')
            self.server.edits += 1
        self._send(b"{}")

    def _send(self, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "application/scim+json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments: Any) -> None:
        """A line for each page would be part of what is measured."""


def _serve(size: int, ready: Connection) -> None:
    chance = random.Random(size)
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.users = [_user(number, chance) for number in range(size)]
        ready.send(server.server_port)
        server.serve_forever()


class Directory:
    def __init__(self, size: int, port: int) -> None:
        self.size = size
        self.url = f"http://127.0.0.1:{port}"
        self._http = httpx.Client(base_url=self.url, trust_env=False, timeout=120)

    def pages(self) -> Iterator[bytes]:
        for start in range(1, self.size + 1, PAGE_SIZE):
            yield self._http.get("/Users", params={"startIndex": start, "count": PAGE_SIZE}).content

    def change_one_in_a_hundred(self) -> None:
        self._http.post("/edit/100").raise_for_status()

    def delay_each_page(self, seconds: float) -> None:
        self._http.post(f"/delay/{seconds}").raise_for_status()


@contextmanager
def serving_directory(size: int) -> Iterator[Directory]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(size, theirs))
    process.start()
    # Otherwise `recv` would wait for ever if the server died.
    theirs.close()
    try:
        yield Directory(size, ours.recv())
    finally:
        process.kill()
        process.join()
