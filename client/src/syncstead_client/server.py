"""The feed's HTTP calls. No redirect is followed, since the token would travel with it."""

import json
import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from itertools import count
from typing import Any
from urllib.parse import urlencode, urlsplit

from syncstead_client.errors import Refused, ReplicaError, Unreachable

Json = dict[str, Any]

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
    def __init__(
        self, url: str, token: str, timeout: float, ssl_context: ssl.SSLContext | None
    ) -> None:
        self._address = urlsplit(url)
        if self._address.scheme not in ("http", "https") or not self._address.hostname:
            raise ValueError("The URL must begin with http:// or https:// and name a host.")
        if not re.fullmatch(r"[!-~]+", token):
            raise ValueError("The token is empty, or holds a character that no token has.")
        self._host, self._port = self._address.hostname, self._address.port
        self._token = token
        self._timeout = timeout
        self._ssl_context = ssl_context

    def offer(self) -> Offer:
        owners: dict[str, str | None] = {}
        pages = count(1)
        with self._talking():
            while True:
                listing = self._get("aggregates", page=next(pages))
                owners |= {item["name"]: item["ownerAttribute"] for item in listing["data"]}
                if listing["page"] * listing["pageSize"] >= listing["total"]:
                    return Offer(listing["tenantId"], listing["subject"], owners)

    def page(self, aggregate: str, cursor: str | None, limit: int) -> Page:
        with self._talking():
            data = self._get("pull", aggregate=aggregate, cursor=cursor or "", limit=limit)["data"]
            level = data["freshness"]["level"]
            return Page(data["changes"], data["nextCursor"], data["complete"], level)

    def events(self, line: "Line") -> Iterator[tuple[str, Json]]:
        """Each event's name and data, until the server ends the stream or `line` is cut."""
        with self._talking(), closing(self._connect()) as connection:
            line.hold(connection.sock)
            connection.sock.settimeout(_STREAM_SILENCE_SECONDS)
            with self._send(connection, "events") as response:
                if response.headers.get_content_type() != "text/event-stream":
                    raise ValueError("not an event stream")
                yield from _parse_events(response)

    def _get(self, route: str, **query: str | int) -> Any:
        with (
            closing(self._connect()) as connection,
            self._send(connection, f"{route}?{urlencode(query)}") as response,
        ):
            return json.loads(response.read())

    def _connect(self) -> HTTPConnection:
        connection = (
            HTTPSConnection(
                self._host, self._port or 443, timeout=self._timeout, context=self._ssl_context
            )
            if self._address.scheme == "https"
            else HTTPConnection(self._host, self._port or 80, timeout=self._timeout)
        )
        connection.connect()
        return connection

    def _send(self, connection: HTTPConnection, route: str) -> HTTPResponse:
        path = f"{self._address.path.rstrip('/')}/sync/v1/{route}"
        connection.request("GET", path, headers={"Authorization": f"Bearer {self._token}"})
        response = connection.getresponse()
        if response.status != 200:
            with response:
                raise self._failure(response)
        return response

    def _failure(self, response: HTTPResponse) -> ReplicaError:
        """Only Syncstead's own error counts as a refusal: a proxy's 401 must wipe nothing."""
        message = f"{self._host} answered with the status {response.status}."
        with suppress(ValueError, LookupError, TypeError):
            error = json.loads(response.read())["error"]
            message = error["message"]
            own = isinstance(error["details"], list)
            if own and 400 <= response.status < 500 and response.status != 429:
                return Refused(message, response.status, error["code"])
        retry_after = response.headers.get("Retry-After", "")
        return Unreachable(message, int(retry_after) if retry_after.isdecimal() else 0)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (OSError, HTTPException) as error:
            raise Unreachable(f"{self._host} cannot be reached: {error}") from error
        except (ValueError, LookupError, TypeError) as error:
            raise Unreachable(f"{self._host} does not answer as Syncstead does.") from error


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
