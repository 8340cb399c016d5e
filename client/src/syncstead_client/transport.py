"""HTTP requests with the token. No redirect is followed, since the token would travel with it."""

import json
import re
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from email.message import Message
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

from syncstead_client.errors import Busy, Refused, SyncsteadError, Unavailable, Unreachable

Json = dict[str, Any]


class Transport:
    """Each request has a connection of its own, so threads may share this."""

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

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Wraps requests and the reading of their answers: what fails there is Unreachable."""
        try:
            yield
        except (OSError, HTTPException) as error:
            raise Unreachable(f"{self._host} cannot be reached: {error}") from error
        except (ValueError, LookupError, TypeError) as error:
            raise Unreachable(f"{self._host} does not answer as Syncstead does.") from error

    def fetch(self, target: str, body: bytes | None = None) -> Any:
        with closing(self.connect()) as connection, self.send(connection, target, body) as response:
            return json.loads(response.read())

    def connect(self) -> HTTPConnection:
        connection = (
            HTTPSConnection(
                self._host, self._port or 443, timeout=self._timeout, context=self._ssl_context
            )
            if self._address.scheme == "https"
            else HTTPConnection(self._host, self._port or 80, timeout=self._timeout)
        )
        connection.connect()
        return connection

    def send(
        self, connection: HTTPConnection, target: str, body: bytes | None = None
    ) -> HTTPResponse:
        """A GET, or with a body a POST. Any status but 200 or 201 raises."""
        method, headers = "GET", {"Authorization": f"Bearer {self._token}"}
        if body is not None:
            method, headers["Content-Type"] = "POST", "application/json"
        connection.request(method, self._address.path.rstrip("/") + target, body, headers)
        response = connection.getresponse()
        if response.status not in (200, 201):
            with response:
                raise self._failure(response)
        return response

    def _failure(self, response: HTTPResponse) -> SyncsteadError:
        """Only Syncstead's own error counts as a refusal: a proxy's 401 must wipe nothing."""
        status, retry_after = response.status, _retry_after(response.headers)
        message, code, details = f"{self._host} answered with the status {status}.", None, []
        with suppress(ValueError, LookupError, TypeError):
            error = json.loads(response.read())["error"]
            message = error["message"]
            if isinstance(error["details"], list):
                code, details = error["code"], error["details"]
        if status in (429, 503) and retry_after is not None:
            return Busy(message, status, code, details, retry_after)
        if code is None or status < 400:
            return Unreachable(message, retry_after or 0)
        if status < 500 and status != 429:
            return Refused(message, status, code, details)
        return Unavailable(message, status, code, details, retry_after or 0)


def with_query(path: str, query: Mapping[str, str | int | list[str]]) -> str:
    """A list repeats its parameter."""
    return f"{path}?{urlencode(query, doseq=True)}" if query else path


def _retry_after(headers: Message) -> float | None:
    """In seconds. A date counts from the answer's own `Date`, as the two clocks may differ."""
    text = headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    if (until := _instant(text)) is None:
        return None
    return max(0, until - (_instant(headers.get("Date", "")) or time.time()))


def _instant(http_date: str) -> float | None:
    try:
        parts = parsedate_tz(http_date)
        return mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None
