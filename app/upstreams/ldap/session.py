"""Searches on one bound connection. Any result but success is an error."""

from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import ldap3
from ldap3.core.exceptions import LDAPException

from app.records.distinguished_names import is_within, parse_name
from app.upstreams.base import UpstreamContext
from app.upstreams.errors import PermanentUpstreamError, UpstreamError
from app.upstreams.ldap.connecting import connect, disconnect
from app.upstreams.ldap.entries import Entry
from app.upstreams.ldap.failures import (
    ADMIN_LIMIT_EXCEEDED,
    FILTER_REFUSED,
    NO_SEARCH_FROM_ROOT,
    NO_SUCH_OBJECT,
    NOT_LISTED,
    SUCCESS,
    Result,
    cause_behind,
)
from app.upstreams.ldap.filters import ANY_ENTRY
from app.upstreams.ldap.settings import LdapSettings

MAX_PAGE_SIZE = 1000
# By their names in an LDAP URL.
SCOPES = {"base": ldap3.BASE, "one": ldap3.LEVEL, "sub": ldap3.SUBTREE}

_PAGED_RESULTS = "1.2.840.113556.1.4.319"
# A busy server may answer a few times without advancing; one that goes on like that never will.
_MAX_IDENTICAL_REPLIES = 20


@dataclass(frozen=True)
class Reply:
    result: Result
    entries: list[Entry]
    # Empty on the last page; None if the server said nothing about paging.
    cookie: bytes | None
    is_last: bool


@dataclass(frozen=True)
class _Search:
    base: str
    matching: str
    attributes: Sequence[str]
    size: int = MAX_PAGE_SIZE
    scope: str = ldap3.SUBTREE


class Session:
    """Connects at the first search. OpenLDAP allows one paged search at a time on each."""

    def __init__(self, settings: LdapSettings, context: UpstreamContext) -> None:
        self._settings = settings
        self._context = context
        self._connection: ldap3.Connection | None = None
        self._largest_page = MAX_PAGE_SIZE
        self._stopped_at_a_full_page = False

    def read(self, dn: str, attributes: Sequence[str], matching: str = ANY_ENTRY) -> Entry | None:
        """None if there is no such entry, or it does not match."""
        reply = self._search(dn, matching, attributes, search_scope=ldap3.BASE)
        if reply.result.code == NO_SUCH_OBJECT:
            return None
        self._require_success(reply.result)
        return reply.entries[0] if reply.entries else None

    def read_if_listed(self, dn: str, attributes: Sequence[str], matching: str) -> Entry | None:
        """For a name that a group gives, which may be malformed or lead to another server."""
        reply = self._search(dn, matching, attributes, search_scope=ldap3.BASE)
        if reply.result.code not in NOT_LISTED:
            self._require_success(reply.result)
        return reply.entries[0] if reply.entries else None

    def find(self, matching: str, attributes: Sequence[str]) -> Iterator[Entry]:
        """Every such entry below the base DN. Start no other `find` before this one has ended."""
        for reply in self.pages(matching, attributes, MAX_PAGE_SIZE):
            yield from reply.entries

    def find_unless_refused(self, matching: str, attributes: Sequence[str]) -> list[Entry] | None:
        """None if the server will not search by this filter."""
        entries = []
        for base in self._bases:
            for reply in self._pages(_Search(base, matching, attributes), FILTER_REFUSED):
                if reply.result.code != SUCCESS:
                    return None
                entries += reply.entries
        return entries

    def find_below(
        self, base: str, scope: str, matching: str, attributes: Sequence[str]
    ) -> Iterator[Entry]:
        """From another base than the connector's, which need not exist."""
        for one in self._bases if not base and scope == "sub" else [base]:
            search = _Search(one, matching, attributes, scope=SCOPES[scope])
            for reply in self._pages(search, NOT_LISTED):
                yield from reply.entries

    def sample(
        self, matching: str, attributes: Sequence[str], size: int, base: str | None = None
    ) -> Reply:
        """The first page that has an entry, or else the last. Another `base` need not exist."""
        if base is None:
            replies = self.pages(matching, attributes, size)
        else:
            replies = self._pages(_Search(base, matching, attributes, size), NO_SEARCH_FROM_ROOT)
        return next(reply for reply in replies if reply.entries or reply.is_last)

    def pages(self, matching: str, attributes: Sequence[str], size: int) -> Iterator[Reply]:
        *earlier, last = self._bases
        for base in earlier:
            for reply in self._pages(_Search(base, matching, attributes, size)):
                yield replace(reply, is_last=False)
        yield from self._pages(_Search(last, matching, attributes, size))

    def naming_contexts(self) -> list[str]:
        """The tops of the trees that the server holds and the account may see."""
        root = self.read("", ["namingContexts", "defaultNamingContext"]) or Entry("", {})
        # Active Directory's other ones hold its schema and configuration.
        is_domain = self._settings.flavor == "ad" and root.raw("defaultNamingContext")
        names = root.texts("defaultNamingContext" if is_domain else "namingContexts")
        seen = [dn for dn in names if dn and self.read_if_listed(dn, [], ANY_ENTRY)]
        parsed = {dn: parse_name(dn) or (dn,) for dn in seen}
        return [
            dn
            for dn, name in parsed.items()
            if not any(name != other and is_within(name, other) for other in parsed.values())
        ]

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            disconnect(connection)

    @cached_property
    def _bases(self) -> list[str]:
        """Some servers search everything from the root. The others are searched tree by tree."""
        if self._settings.base_dn:
            return [self._settings.base_dn]
        if any(entry.dn for entry in self.sample(ANY_ENTRY, [], 2, base="").entries):
            return [""]
        if contexts := self.naming_contexts():
            return contexts
        raise PermanentUpstreamError(
            "The directory cannot be searched from its root, and shows the bind DN none of its "
            "trees. Set baseDn, such as dc=example,dc=com, and check the account's access.",
            cause="wrong_setting",
        )

    def _pages(self, search: _Search, tolerated: Container[int] = ()) -> Iterator[Reply]:
        """A first reply whose result is `tolerated` is the only one, and has no entries."""
        reply = self._first_page(search)
        if reply.result.code in tolerated:
            yield Reply(reply.result, [], None, is_last=True)
            return
        self._require_success(reply.result)
        repeats = 0
        yield reply
        while reply.cookie:
            previous = reply
            reply = self._page(search, previous.cookie)
            self._require_success(reply.result)
            if reply.cookie is None:
                raise UpstreamError(
                    "The directory stopped paging in the middle of a listing.",
                    cause="broken_paging",
                )
            repeats = repeats + 1 if reply == previous else 0
            if repeats == _MAX_IDENTICAL_REPLIES:
                raise UpstreamError(
                    "The directory sends the same page again and again.", cause="broken_paging"
                )
            yield reply

    def _first_page(self, search: _Search) -> Reply:
        # Where databases are glued into one tree, OpenLDAP remembers in which one a search stopped.
        # The connection's next search would leave out the earlier ones, and report success.
        if self._stopped_at_a_full_page and self._settings.flavor == "openldap":
            self.close()
        reply = self._page(search, None)
        # OpenLDAP refuses a page size above its `size.pr`, without saying what it would take.
        while reply.result.code == ADMIN_LIMIT_EXCEEDED and "page size" in reply.result.diagnosis:
            smaller = min(search.size, self._largest_page) // 2
            if not smaller:
                break
            self._largest_page = smaller
            reply = self._page(search, None)
        return reply

    def _page(self, search: _Search, cookie: bytes | None) -> Reply:
        size = min(search.size, self._largest_page)
        reply = self._search(
            search.base,
            search.matching,
            search.attributes,
            search_scope=search.scope,
            paged_size=size,
            paged_cookie=cookie,
        )
        self._stopped_at_a_full_page = bool(reply.cookie) or len(reply.entries) >= size
        return reply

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
            return Reply(_result_of(connection), _entries_of(connection), cookie, not cookie)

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
            is_ldap = isinstance(error, LDAPException)
            reason = error if is_ldap else "its answer is not LDAP"
            raise UpstreamError(
                f"The connection to {self._settings.url} failed: {reason}.",
                cause=cause_behind(error, "connection_lost") if is_ldap else "unreadable_reply",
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
