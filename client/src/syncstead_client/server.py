"""The feed's HTTP calls."""

import json
import socket
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPResponse
from itertools import count
from typing import Any

from syncstead_client.transport import Json, Transport, with_query

# Three keep-alives, and some slack.
_STREAM_SILENCE_SECONDS = 35


@dataclass(frozen=True)
class Offer:
    """Who the token is, and what it may follow."""

    tenant_id: str
    subject: str | None
    # By aggregate: the attribute that narrows it to the subject's records, if any.
    owner_attributes: dict[str, str | None]


@dataclass(frozen=True)
class Page:
    changes: list[Json]
    next_cursor: str
    complete: bool
    server_level: str


class Server:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    def offer(self) -> Offer:
        owners: dict[str, str | None] = {}
        pages = count(1)
        with self._transport.talking():
            while True:
                listing = self._get("aggregates", page=next(pages))
                owners |= {item["name"]: item["ownerAttribute"] for item in listing["data"]}
                if listing["page"] * listing["pageSize"] >= listing["total"]:
                    return Offer(listing["tenantId"], listing["subject"], owners)

    def page(self, aggregate: str, cursor: str | None, limit: int) -> Page:
        with self._transport.talking():
            data = self._get("pull", aggregate=aggregate, cursor=cursor or "", limit=limit)["data"]
            level = data["freshness"]["level"]
            return Page(data["changes"], data["nextCursor"], data["complete"], level)

    def keys(self) -> dict[str, Json]:
        """By `kid`."""
        with self._transport.talking():
            return {key["kid"]: key for key in self._get("keys")["keys"]}

    def new_license(self, bundle_id: str, bundle_sha256: str, connector: str | None) -> str:
        wanted = {"bundleId": bundle_id, "bundleSha256": bundle_sha256, "connector": connector}
        body = json.dumps(wanted).encode()
        with self._transport.talking():
            return str(self._transport.fetch("/sync/v1/licenses", body)["license"])

    def events(self, line: "Line") -> Iterator[tuple[str, Json]]:
        """Each event's name and data, until the server ends the stream or `line` is cut."""
        with self._transport.talking(), closing(self._transport.connect()) as connection:
            line.hold(connection.sock)
            connection.sock.settimeout(_STREAM_SILENCE_SECONDS)
            with self._transport.send(connection, "/sync/v1/events") as response:
                if response.headers.get_content_type() != "text/event-stream":
                    raise ValueError("not an event stream")
                yield from _parse_events(response)

    def _get(self, route: str, **query: str | int) -> Any:
        return self._transport.fetch(with_query(f"/sync/v1/{route}", query))


class Line:
    """Lets one thread end the event stream that another is reading."""

    def __init__(self) -> None:
        self._socket: socket.socket | None = None
        self._is_cut = False

    def hold(self, connected: socket.socket) -> None:
        self._socket = connected
        if self._is_cut:
            self.cut()

    def cut(self) -> None:
        self._is_cut = True
        if self._socket is not None:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)


def _parse_events(response: HTTPResponse) -> Iterator[tuple[str, Json]]:
    fields: dict[str, str] = {}
    for raw in response:
        if text := raw.decode().rstrip("\r\n"):
            name, _, value = text.partition(":")
            fields[name] = value.strip()
            continue
        if "event" in fields:
            yield fields["event"], json.loads(fields["data"])
        fields = {}
