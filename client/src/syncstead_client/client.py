"""Asks the server who is who, who is in which group, and what has changed."""

import json
import ssl
import time
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from threading import Event
from types import EllipsisType
from typing import Any, Literal, TypeVar

from syncstead_client.answers import ChangePage, Lookup, Membership, ResourcePage
from syncstead_client.changes import Changes, Pace
from syncstead_client.errors import Busy
from syncstead_client.parameters import batches, connector_path, query_of, repeated, unless_left_out
from syncstead_client.results import Results
from syncstead_client.transport import Transport, with_query

T = TypeVar("T")

_MAX_PAGE_SIZE = 1000


class Client:
    """Queries with a `connector:read` token. It keeps nothing, and threads may share it.

    A request that is told to come back later is sent at most `max_attempts` times, with at most
    `max_wait` seconds of pauses in all. Whatever fails raises a SyncsteadError.
    """

    def __init__(
        self,
        url: str,
        token: str,
        *,
        timeout: float = 30,
        max_attempts: int = 10,
        max_wait: float = 60,
        ssl_context: ssl.SSLContext | None = None,
        sleep: Callable[[float], object] = time.sleep,
    ) -> None:
        if max_attempts < 1 or not max_wait >= 0:
            raise ValueError("max_attempts must be at least 1, and max_wait at least 0.")
        self._transport = Transport(url, token.strip(), timeout, ssl_context)
        self._max_attempts = max_attempts
        self._max_wait = max_wait
        self._sleep = sleep

    def find(
        self,
        connector: str | None = None,
        *,
        type: str | None = None,
        filter: str | None = None,
        email: str | EllipsisType = ...,
        active: bool | None = None,
        member_of: str | EllipsisType = ...,
        q: str | None = None,
        fields: str | Iterable[str] | None = None,
        expand: str | Iterable[str] | None = None,
        sort: str | None = None,
        stale: bool | Literal["any"] = False,
        max_age: str | timedelta | None = None,
        page_size: int = _MAX_PAGE_SIZE,
        limit: int | None = None,
    ) -> Results:
        """The resources that meet every condition, in one connector or in all that the token reads.

        None sets no condition, but `email` and `member_of` refuse it. Put values into `filter`
        with `quote`.
        """
        _check_page_size(page_size)
        if limit is not None and limit < 1:
            raise ValueError("limit must be at least 1.")
        path = "/api/resources" if connector is None else f"{connector_path(connector)}/resources"
        query = query_of(
            type=type,
            filter=filter,
            email=unless_left_out("email", email),
            active=active,
            memberOf=unless_left_out("member_of", member_of),
            q=q,
            fields=fields,
            expand=expand,
            sort=sort,
            stale=stale,
            maxAge=max_age,
            pageSize=min(page_size, limit or page_size),
        )

        def page_at(cursor: str | None) -> ResourcePage:
            position = {} if cursor is None else {"cursor": cursor}
            return self._ask(ResourcePage.read, with_query(path, query | position))

        return Results(page_at, limit)

    def lookup(
        self,
        connector: str,
        resource_type: str = "user",
        *,
        external_ids: Iterable[str] | None = None,
        emails: Iterable[str] | None = None,
        fields: str | Iterable[str] | None = None,
        expand: str | Iterable[str] | None = None,
        max_age: str | timedelta | None = None,
    ) -> Lookup:
        """The live resources with these external ids, or with these addresses, however many."""
        key, values = ("externalIds", external_ids) if emails is None else ("emails", emails)
        if values is None or (external_ids is not None and emails is not None):
            raise ValueError("Give either external_ids or emails.")
        if isinstance(values, str):
            raise ValueError("external_ids and emails are lists, even of one.")
        query = query_of(fields=fields, expand=expand, maxAge=max_age)
        target = with_query(f"{connector_path(connector)}/lookup", query)
        bodies = ({"resourceType": resource_type, key: batch} for batch in batches(values))
        parts = [self._ask(Lookup.read, target, json.dumps(body).encode()) for body in bodies]
        # Two addresses of one person may be in different batches.
        by_id = {resource["id"]: resource for part in parts for resource in part.data}
        missing = [value for part in parts for value in part.missing]
        return Lookup(list(by_id.values()), missing, parts[0].freshness if parts else None)

    def is_member(
        self,
        connector: str,
        member: str,
        group: str,
        *,
        transitive: bool = True,
        include_inactive: bool = False,
        max_age: str | timedelta | None = None,
    ) -> bool:
        """`member` is an external id, else an address; `group` an external id, else an exact name.

        An unknown, stale or inactive member is not a member. An unknown group raises Refused.
        """
        return self.membership(
            connector,
            member,
            group,
            transitive=transitive,
            include_inactive=include_inactive,
            max_age=max_age,
        ).is_member

    def membership(
        self,
        connector: str,
        member: str,
        group: str,
        *,
        transitive: bool = True,
        include_inactive: bool = False,
        max_age: str | timedelta | None = None,
    ) -> Membership:
        """As `is_member`, with the path by which the member belongs."""
        query = query_of(
            member=member,
            group=group,
            transitive=transitive,
            includeInactive=include_inactive,
            maxAge=max_age,
        )
        target = with_query(f"{connector_path(connector)}/membership", query)
        return self._ask(Membership.read, target)

    def changes(
        self,
        collection: str | Iterable[str] | None = None,
        *,
        type: str | Iterable[str] | None = None,
        resource_id: str | EllipsisType = ...,
        since: str | datetime | None = None,
        cursor: str | None = None,
        follow: bool = False,
        poll_every: float = 1,
        stop: Event | None = None,
        page_size: int = _MAX_PAGE_SIZE,
    ) -> Changes:
        """The changes after `cursor`, else from `since` (a time, or "now"), else all that are kept.

        It ends at the log's end. With `follow` it waits for more, through outages, until `stop` is
        set. Raises CursorStale where going on would leave a gap.
        """
        _check_page_size(page_size)
        if not poll_every > 0:
            raise ValueError("poll_every must be above 0.")
        start = query_of(since=since, cursor=cursor)
        about = query_of(resourceId=unless_left_out("resource_id", resource_id))
        kinds = repeated(collection=collection, type=type)
        # A follower does its own waiting, which has no limit and which `stop` can end.
        ask = self._ask_once if follow else self._ask

        def page_at(position: dict[str, str]) -> ChangePage:
            return ask(ChangePage.read, with_query("/api/changes", {**kinds, **about, **position}))

        pause = self._sleep if stop is None else stop.wait
        pace = Pace(poll_every if follow else None, stop or Event(), pause)
        return Changes(page_at, start.get("since"), cursor, page_size, pace)

    def _ask_once(self, read: Callable[[Any], T], target: str, body: bytes | None = None) -> T:
        with self._transport.talking():
            return read(self._transport.fetch(target, body))

    def _ask(self, read: Callable[[Any], T], target: str, body: bytes | None = None) -> T:
        attempts, waited = 1, 0.0
        while True:
            try:
                return self._ask_once(read, target, body)
            except Busy as busy:
                pause = busy.retry_after
                if attempts >= self._max_attempts or waited + pause > self._max_wait:
                    message = (
                        f"{busy} Gave up at attempt {attempts}, after waiting {waited:g} s;"
                        f" the server asks for {pause:g} s more."
                    )
                    raise Busy(message, busy.status, busy.code, busy.details, pause) from None
            self._sleep(pause)
            attempts, waited = attempts + 1, waited + pause


def _check_page_size(page_size: int) -> None:
    if not 1 <= page_size <= _MAX_PAGE_SIZE:
        raise ValueError(f"page_size must be from 1 to {_MAX_PAGE_SIZE}.")
