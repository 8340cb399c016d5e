"""Follows a described API's pages."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from app.core import clock
from app.records.json_salvage import Flaw, FlawedObject
from app.upstreams.base import PageRequest
from app.upstreams.errors import (
    IncrementalRefused,
    NoContent,
    PermanentUpstreamError,
    UpstreamError,
)
from app.upstreams.http.client import HttpClient
from app.upstreams.http.ends import Listed, Trail, ids_of, refuse_as_short
from app.upstreams.http.fields import comma_separated
from app.upstreams.http.paging import (
    Batch,
    by_cursor,
    by_offset,
    next_token,
    no_list,
    whole_number,
)
from app.upstreams.http.reply import Reply, drop_passwords, pick
from app.upstreams.http.texts import CutReply, Texts, cut, parsed, per_item, selected, with_fields
from app.upstreams.http.totals import with_usual_totals
from app.upstreams.rest.expressions import (
    itemwise_path,
    may_read,
    plain_path,
    source_path,
)
from app.upstreams.rest.mapping import find_in, to_records
from app.upstreams.rest.settings import RestResource

_FILTER_REFUSALS = (400, 422, 501)


class Pager:
    """Reads one page: as records, or as `Texts` if the list at `cut_at` can be cut."""

    def __init__(
        self,
        http: HttpClient,
        resource: RestResource,
        request: PageRequest,
        cut_at: Sequence[str] | None,
    ) -> None:
        self._http = http
        self._resource = resource
        self._request = request
        self._cut_at = cut_at
        # Set where `items` filters or reshapes the list that was cut.
        self._items_in: Callable[[list[Any]], list[Any]] | None = None
        self._size = min(request.page_size, resource.max_page_size or request.page_size)
        # What the `total` expression found, or a guessed total that the listing ended far short of.
        self.total: int | None = None

    def read(self) -> Batch:
        resource, cursor = self._resource, self._request.cursor
        on_short = refuse_as_short if resource.total else self._note_shortfall
        by_number = partial(by_offset, self._listed_at, cursor, self._size)
        if resource.paging == "offset":
            return by_number("received", resource.start_at or 0, self._ids, on_short)
        if resource.paging == "page":
            return by_number("one", int(resource.start_at != 0), self._ids, on_short)
        return by_cursor(self._listed_after, cursor, self._ids, on_short)

    def records_of_texts(self, items: list[Any]) -> list[Any]:
        found = self._items_in(items) if self._items_in else items
        return to_records(self._resource, self._request.resource_type, items, found)

    def _note_shortfall(self, trail: Trail) -> None:
        """A guessed total only raises a warning, and none where items are meant to be left out."""
        if plain_path(self._resource.items) is not None and not self._request.modified_since:
            self.total = trail.total

    def _ids(self, records: list[Any]) -> list[Any]:
        """Gives `Texts` the ids of their records, without mapping them if all have one."""
        if isinstance(records, Texts):
            if not self._items_in and (path := plain_path(self._resource.external_id)):
                ids = [pick(item, *path) for item in with_fields(records, path[0])]
                if all(ids) and Flaw not in map(type, ids):
                    return ids
            records = self.records_of_texts(parsed(records))
        return ids_of(records)

    def _listed_at(self, position: int, size: int) -> Listed:
        return self._listed(self._get(self._url(position, size)), None)

    def _listed_after(self, cursor: str | None) -> Listed:
        paging = self._resource.paging
        if paging == "cursor":
            reply = self._get(self._url(cursor, self._size))
            return self._listed(reply, next_token(self._next(reply)))
        reply = self._get(cursor or self._url(None, self._size))
        link = self._next(reply) if paging == "next_url" else reply.next_link
        if link and paging == "none":
            raise PermanentUpstreamError(
                f"{self._http.place(reply)} has more pages, but its paging is set to `none`.",
                cause="wrong_mapping",
            )
        return self._listed(reply, self._http.link(reply, None if link is False else link))

    def _url(self, position: str | int | None, size: int) -> str:
        resource, request = self._resource, self._request
        params: dict[str, Any] = {resource.page_param or resource.paging: position}
        if resource.page_size_param:
            params[resource.page_size_param] = size
        if resource.modified_since_param and request.modified_since:
            since = _written(request.modified_since, resource.modified_since_format)
            params[resource.modified_since_param] = since
        return self._http.url(resource.path, params)

    def _get(self, url: str) -> Reply:
        first_incremental = self._request.modified_since and not self._request.cursor
        reply = self._http.get(url, _FILTER_REFUSALS if first_incremental else ())
        if not reply.ok:
            parameter = self._resource.modified_since_param
            raise IncrementalRefused(f"The API refused {parameter}. {self._http.describe(reply)}")
        if self._cut_at is not None:
            may_digest = self._request.accepts_texts and _may_digest(self._resource)
            reply = cut(reply, *self._cut_at, may_digest=may_digest)
        drop_passwords(reply)
        return reply

    def _listed(self, reply: Reply, cursor: str | None) -> Listed:
        resource = self._resource
        items = self._items(reply)
        listed = with_usual_totals(reply, items if isinstance(items, list) else [], cursor)
        if resource.total:
            self.total = whole_number(find_in(self._http, reply, "total", resource.total))
            listed = replace(listed, total=self.total)
        if not isinstance(items, list):
            failure = self._no_list(reply, cursor)
            holds_nothing = listed.total == 0 and not (cursor or self._request.cursor)
            if not (isinstance(failure, NoContent) and holds_nothing):
                raise failure
        elif not isinstance(items, Texts):
            records = to_records(resource, self._request.resource_type, reply.json, items)
            listed = replace(listed, items=records)
        return listed

    def _items(self, reply: Reply) -> Any:
        """Of `Texts`, those for which the expression gives an item."""
        expression, self._items_in = self._resource.items, None
        texts = reply.pick(*self._cut_at or ())
        if not isinstance(texts, Texts) or plain_path(expression) is not None:
            return find_in(self._http, reply, "items", expression)

        def items_in(some: list[Any]) -> list[Any]:
            document: Any = some
            for name in reversed(self._cut_at or ()):
                # Of this type, so that a flaw among them is looked for.
                document = FlawedObject({name: document})
            holder = CutReply(reply.url, reply.status, reply.headers, b"", document)
            found: list[Any] = find_in(self._http, holder, "items", expression)
            return found

        self._items_in = items_in
        counts = per_item(texts, lambda some: [len(items_in([one])) for one in parsed(some)])
        if max(counts) > 1:
            # A list of lists, which it flattens.
            self._items_in = None
            whole = Reply(reply.url, reply.status, reply.headers, reply.body)
            drop_passwords(whole)
            return find_in(self._http, whole, "items", expression)
        return selected(texts, map(bool, counts))

    def _no_list(self, reply: Reply, cursor: str | None) -> UpstreamError:
        expression = self._resource.items
        message = (
            f"The expression `{expression}` finds no list in the reply from "
            f"{self._http.place(reply)}."
        )
        path = source_path(expression)
        if path is None:
            return UpstreamError(message, cause="wrong_mapping")
        failure = no_list(message, reply, path, cursor)
        failure.cause = "wrong_mapping"
        return failure

    def _next(self, reply: Reply) -> Any:
        return find_in(self._http, reply, "next", self._resource.next or "`null`")


def list_to_cut(resource: RestResource) -> Sequence[str] | None:
    """The path of the list in a reply, or None if the settings need the reply parsed whole."""
    path = plain_path(resource.items)
    if path is None and (path := itemwise_path(resource.items)) is None:
        return None
    if resource.paging in ("cursor", "next_url") and may_read(str(resource.next), path):
        return None
    if resource.total and may_read(resource.total, path):
        return None
    return path


def _may_digest(resource: RestResource) -> bool:
    # An omitted attribute is either secret, so that no digest of it may be stored, or changes all
    # the time, so that no text would be recognised.
    if plain_path(resource.items) is None or comma_separated(resource.omit):
        return False
    # These styles compare the ids of consecutive pages, so the texts would be parsed anyway.
    return resource.paging not in ("offset", "page") or bool(plain_path(resource.external_id))


def _written(since: datetime, form: str) -> str | int:
    # A second earlier, since the API may mean "after" rather than "at or after".
    since = since.replace(microsecond=0) - timedelta(seconds=1)
    if form == "iso":
        return clock.iso(since)
    return int(since.timestamp()) * (1000 if form == "epoch_milliseconds" else 1)
