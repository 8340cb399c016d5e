"""Searches on one bound connection. Any result but success is an error."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ldap3
from ldap3.core.exceptions import LDAPException

from app.upstreams.base import UpstreamContext
from app.upstreams.errors import UpstreamError
from app.upstreams.ldap.connecting import connect, disconnect
from app.upstreams.ldap.entries import Entry
from app.upstreams.ldap.failures import ADMIN_LIMIT_EXCEEDED, NO_SUCH_OBJECT, SUCCESS, Result
from app.upstreams.ldap.filters import ANY_ENTRY
from app.upstreams.ldap.settings import LdapSettings

MAX_PAGE_SIZE = 1000

_PAGED_RESULTS = "1.2.840.113556.1.4.319"
# A busy server may answer a few times without advancing; one that goes on like that never will.
_MAX_IDENTICAL_REPLIES = 20


@dataclass(frozen=True)
class Reply:
    result: Result
    entries: list[Entry]
    # Empty on the last page; None if the server said nothing about paging.
    cookie: bytes | None


class Session:
    """Connects at the first search. OpenLDAP allows one paged search at a time on each."""

    def __init__(self, settings: LdapSettings, context: UpstreamContext) -> None:
        self._settings = settings
        self._context = context
        self._connection: ldap3.Connection | None = None
        self._largest_page = MAX_PAGE_SIZE

    def read(self, dn: str, attributes: Sequence[str], matching: str = ANY_ENTRY) -> Entry | None:
        """None if there is no such entry, or it does not match."""
        reply = self._search(dn, matching, attributes, search_scope=ldap3.BASE)
        if reply.result.code == NO_SUCH_OBJECT:
            return None
        self._require_success(reply.result)
        return reply.entries[0] if reply.entries else None

    def find(self, matching: str, attributes: Sequence[str]) -> Iterator[Entry]:
        """Every such entry below the base DN. Start no other `find` before this one has ended."""
        for reply in self.pages(matching, attributes, MAX_PAGE_SIZE):
            yield from reply.entries

    def pages(self, matching: str, attributes: Sequence[str], size: int) -> Iterator[Reply]:
        reply = self._first_page(matching, attributes, size)
        repeats = 0
        yield reply
        while reply.cookie:
            previous = reply
            reply = self._page(matching, attributes, size, previous.cookie)
            self._require_success(reply.result)
            if reply.cookie is None:
                raise UpstreamError("The directory stopped paging in the middle of a listing.")
            repeats = repeats + 1 if reply == previous else 0
            if repeats == _MAX_IDENTICAL_REPLIES:
                raise UpstreamError("The directory sends the same page again and again.")
            yield reply

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            disconnect(connection)

    def _first_page(self, matching: str, attributes: Sequence[str], size: int) -> Reply:
        reply = self._page(matching, attributes, size, None)
        # OpenLDAP refuses a page size above its `size.pr`, without saying what it would take.
        while reply.result.code == ADMIN_LIMIT_EXCEEDED and "page size" in reply.result.diagnosis:
            smaller = min(size, self._largest_page) // 2
            if not smaller:
                break
            self._largest_page = smaller
            reply = self._page(matching, attributes, size, None)
        self._require_success(reply.result)
        return reply

    def _page(
        self, matching: str, attributes: Sequence[str], size: int, cookie: bytes | None
    ) -> Reply:
        size = min(size, self._largest_page)
        base = self._settings.base_dn
        return self._search(base, matching, attributes, paged_size=size, paged_cookie=cookie)

    def _search(self, base: str, matching: str, attributes: Sequence[str], **options: Any) -> Reply:
        connection = self._bound_connection()
        with self._exchange():
            connection.search(
                base,
                matching,
                attributes=list(attributes),
                dereference_aliases=ldap3.DEREF_NEVER,
                **options,
            )
            paging = (connection.result.get("controls") or {}).get(_PAGED_RESULTS)
            cookie = paging["value"]["cookie"] if paging else None
            return Reply(_result_of(connection), _entries_of(connection), cookie)

    def _bound_connection(self) -> ldap3.Connection:
        if self._connection is not None:
            return self._connection
        connection = self._connection = connect(self._settings, self._context)
        with self._exchange():
            connection.bind(read_server_info=False)
            result = _result_of(connection)
        # Closes on a refusal, because a connection whose bind failed would search anonymously.
        self._require_success(result)
        return connection

    def _require_success(self, result: Result) -> None:
        if result.code != SUCCESS:
            self.close()
            raise result.as_error(self._settings)

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # ldap3's decoder raises anything at all for a garbled answer.
            self.close()
            cause = error if isinstance(error, LDAPException) else "its answer is not LDAP"
            raise UpstreamError(
                f"The connection to {self._settings.url} failed: {cause}."
            ) from None


def _result_of(connection: ldap3.Connection) -> Result:
    result = connection.result
    return Result(result["result"], result["description"], result["message"] or "")


def _entries_of(connection: ldap3.Connection) -> list[Entry]:
    """Leaves out continuation references, which point to other servers."""
    return [
        Entry(
            response["dn"],
            {name.lower(): values or [] for name, values in response["raw_attributes"].items()},
        )
        for response in connection.response or ()
        if response["type"] == "searchResEntry"
    ]
