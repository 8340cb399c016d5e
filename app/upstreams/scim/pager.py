"""Paging through a SCIM list by index or by cursor, and knowing when it has really ended."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from app.records.json_salvage import flaw_in
from app.records.profiles.shapes import lower_keys
from app.records.record import usable_id
from app.upstreams.errors import CursorExpired, UpstreamError
from app.upstreams.http.client import HttpClient
from app.upstreams.http.ends import (
    Listed,
    PageRepeated,
    Step,
    Trail,
    could_be_cut,
    is_far_short,
    read_on,
    refuse_as_short,
)
from app.upstreams.http.paging import (
    INFERRED_END,
    complains,
    fingerprint,
    next_token,
    no_list,
    to_cursor,
    whole_number,
)
from app.upstreams.http.reply import Reply, drop_passwords
from app.upstreams.http.texts import cut, per_item, selected, with_fields

PagingStyle = Literal["auto", "index", "cursor"]

# The largest page of the strictest servers, which refuse a larger count instead of lowering it.
_MODEST_COUNT = 100
_FILTER_REFUSALS = (400, 403, 422, 501)
_DEAD_CURSOR = ("invalidcursor", "expiredcursor")


class FilterRefused(UpstreamError):
    """The server will not apply the filter."""

    cause = "request_refused"


@dataclass(frozen=True)
class Position(Trail):
    """Its `cursor` is None while paging by index, and empty for the first page by cursor."""

    count: int
    # After a switch from index to cursor paging: the ids already returned by index, to be skipped
    # when they come again.
    given: Sequence[str] = ()


@dataclass(frozen=True)
class ListPage:
    # Parsed, or their `Texts`.
    resources: list[Any]
    total: int | None
    following: Position | None
    # How many resources the server has sent, up to and including these.
    seen: int
    end_is_inferred: bool = False

    @property
    def next_cursor(self) -> str | None:
        if self.following:
            return to_cursor(self.following)
        return INFERRED_END if self.end_is_inferred else None

    @property
    def stated_total(self) -> int | None:
        """The total, or None if more have arrived: some servers count one page, or cap it."""
        return self.total if self.total is not None and self.total >= self.seen else None

    def ids(self) -> list[str | None]:
        return _ids(self.resources)

    def without(self, given: Sequence[str]) -> "ListPage":
        if not given:
            return self
        ids, known = self.ids(), set(given)
        is_new = [id_ not in known for id_ in ids]
        following = self.following and replace(self.following, given=sorted(known.difference(ids)))
        return replace(self, resources=selected(self.resources, is_new), following=following)


class Pager:
    def __init__(
        self,
        http: HttpClient,
        path: str,
        paging: PagingStyle,
        filter_: str | None,
        as_texts: bool = False,
    ) -> None:
        """A large reply gives `Texts` even without `as_texts`."""
        self._http = http
        self._path = path
        self._paging = paging
        self._filter = filter_
        self._as_texts = as_texts

    def read(self, position: Position | None, count: int) -> ListPage:
        page = self._next(position) if position else self.first(count)
        following = page.following
        if following and following.cursor is None and following.seen == following.total:
            # Reaching the total does not end a listing: the next page must also be empty.
            beyond = self._next(following)
            if not beyond.resources and beyond.following is None:
                return replace(page, following=None, end_is_inferred=beyond.end_is_inferred)
        return page

    def first(self, count: int) -> ListPage:
        """Tries each way of asking until the server accepts one."""
        cursors = {"auto": (None, ""), "index": (None,), "cursor": ("",)}[self._paging]
        counts = dict.fromkeys((count, min(count, _MODEST_COUNT)))
        refusals = []
        for position in (Position(count, cursor=cursor) for count in counts for cursor in cursors):
            reply = self._get(position, _FILTER_REFUSALS if self._filter else (400,))
            if reply.ok:
                return self._page(reply, position)
            refusals.append(reply)
            if reply.status != 400 or _scim_type(reply) == "invalidfilter":
                break
        if self._filter:
            raise FilterRefused(self._http.describe(refusals[0]))
        raise self._http.failure(refusals[0])

    def _next(self, position: Position) -> ListPage:
        try:
            step = read_on(lambda: self._ask(position), position, _size_by_index(position))
        except PageRepeated as repeat:
            return self._after_ignored_index(position, repeat.items)
        return self._page_of(step).without(position.given)

    def _ask(self, position: Position) -> Listed:
        reply = self._get(position, () if position.cursor is None else (400, 410))
        if reply.status == 410 or (not reply.ok and _scim_type(reply) in _DEAD_CURSOR):
            raise CursorExpired(f"The cursor is no longer valid. {self._http.describe(reply)}")
        if not reply.ok:
            raise self._http.failure(reply)
        listed = self._listed(reply)
        is_second_by_index = position.cursor is None and position.seen == len(listed.items)
        if is_second_by_index and fingerprint(listed.items) == position.last_page:
            # Its total proves nothing yet: a server that wants cursors may count just this page.
            raise PageRepeated(listed.items)
        return listed

    def _after_ignored_index(self, position: Position, repeated: list[Any]) -> ListPage:
        """The server sent the same page again: it pages by cursor, or not at all, or is broken."""
        length = len(repeated)
        if position.seen == length:
            # This server sends a cursor whenever there is more, so the first page was all.
            if self._volunteers_cursors():
                return self._page_of(Step([], position, is_last=True))
            by_cursor = self._first_by_cursor(position)
            if by_cursor:
                return by_cursor.without([id_ for id_ in _ids(repeated) if id_])
            if length == position.total and (
                not could_be_cut(length, position.count) or self._ends_at(position, repeated)
            ):
                return ListPage([], length, None, length, end_is_inferred=True)
        raise UpstreamError(
            f"The upstream sent the same page of {self._path} again: it ignores startIndex, "
            "so the listing cannot be shown to be complete.",
            cause="broken_paging",
        )

    def _ends_at(self, position: Position, page: list[Any]) -> bool:
        """Whether it heeds an index within its only page, and has nothing after that page."""
        reply = self._get(replace(position, seen=position.seen - 1), (400,))
        return reply.ok and _ids(self._listed(reply).items) == _ids(page)[-1:]

    def _first_by_cursor(self, position: Position) -> ListPage | None:
        if self._paging != "auto":
            return None
        start = Position(min(position.count, _MODEST_COUNT), cursor="")
        reply = self._get(start, (400,))
        fields = self._paging_of(reply)
        if not reply.ok or ("totalresults" in fields and not fields.get("nextcursor")):
            return None
        return self._page(reply, replace(start, total=position.total))

    def _volunteers_cursors(self) -> bool:
        return bool(self._paging_of(self._get(Position(1), (400,))).get("nextcursor"))

    def _paging_of(self, reply: Reply) -> dict[str, Any]:
        return lower_keys(cut(reply, _list_name(reply), may_digest=False).json)

    def _get(self, position: Position, tolerate: Collection[int]) -> Reply:
        params = {
            "startIndex": position.seen + 1 if position.cursor is None else None,
            "cursor": position.cursor,
            "count": position.count,
            "filter": self._filter,
        }
        return self._http.get(self._http.url(self._path, params), tolerate)

    def _page(self, reply: Reply, start: Position) -> ListPage:
        return self._page_of(read_on(lambda: self._listed(reply), start, _size_by_index(start)))

    def _page_of(self, step: Step[Position]) -> ListPage:
        seen, total = step.trail.seen, step.trail.total
        if not step.is_last:
            return ListPage(step.items, total, step.trail, seen)
        if is_far_short(seen, total):
            refuse_as_short(step.trail)
        return ListPage(step.items, total, None, seen, step.is_inferred)

    def _listed(self, reply: Reply) -> Listed:
        name = _list_name(reply)
        reply = cut(reply, name, may_digest=self._as_texts)
        drop_passwords(reply)
        fields = lower_keys(reply.json)
        resources = fields.pop("resources", None)
        if flaw := flaw_in(list(fields.values())):
            raise UpstreamError(
                f"The paging of the reply from {self._http.place(reply)} cannot be read: "
                f"{flaw.reason}.",
                cause="unreadable_reply",
            )
        cursor = next_token(fields.get("nextcursor"))
        if resources is None and fields.keys() & {"totalresults", "itemsperpage", "nextcursor"}:
            resources = []
        if not isinstance(resources, list):
            message = (
                f"The reply from {self._http.place(reply)} is not a SCIM list: it has no "
                "`Resources`. Check the base URL."
            )
            raise no_list(message, reply, [name], cursor)
        total = whole_number(fields.get("totalresults"))
        return Listed(resources, cursor, total, complains=complains(reply))


def _size_by_index(position: Position) -> int | None:
    return position.count if position.cursor is None else None


def _list_name(reply: Reply) -> str:
    names = reply.outline if isinstance(reply.outline, dict) else {}
    return {name.lower(): name for name in names}.get("resources", "Resources")


def _ids(resources: list[Any]) -> list[str | None]:
    return per_item(resources, _ids_of_some)


def _ids_of_some(resources: list[Any]) -> list[str | None]:
    stubs = with_fields(resources, "id", "ID", "Id", "iD")
    return [usable_id(lower_keys(stub).get("id")) for stub in stubs]


def _scim_type(reply: Reply) -> str:
    return str(lower_keys(reply.json).get("scimtype")).lower()
