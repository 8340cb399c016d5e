"""The one rule for the end of a listing, however it is paged.

A last page that is well formed ends it. Many servers say "no more" in other ways, which a failure
can look just like: an error status or message, no content, a blank in place of the list, a page or
a cursor again. Those end it only if the pages so far lead one to expect the end: a stated total has
been reached, or the page before was shorter than an earlier one. Such an end is called inferred.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from http import HTTPStatus
from typing import Any, Generic, TypeVar
from zlib import crc32

from app.records import json_salvage
from app.records.json_salvage import Flaw
from app.upstreams.errors import NoContent, PermanentUpstreamError, UpstreamError
from app.upstreams.http.reply import pick
from app.upstreams.http.texts import Texts, parsed, per_item, with_fields

# From items, or their `Texts`, to what tells each from the others.
IdReader = Callable[[list[Any]], list[Any]]

_PAST_THE_LAST_NUMBER = (400, 404, 410, 416, 422)
# To a cursor, the other statuses say that it has expired, which can happen anywhere in a listing.
_PAST_THE_LAST_CURSOR = (404, 416)
_SHORTFALL_TOLERATED = 0.1
# Servers cap their lists at multiples of this, so a list of such a length may be a cut one.
_ROUND_NUMBER = 50
_RECENT_PAGES = 3


@dataclass(frozen=True)
class Listed:
    """What one reply holds."""

    items: list[Any]
    # The upstream's own cursor or link for the next page.
    cursor: str | None = None
    total: int | None = None
    has_more: bool | None = None
    # Whether it tells of an error beside its list.
    complains: bool = False


@dataclass(frozen=True, kw_only=True)
class Trail:
    """What a listing remembers of its pages. It is stored in cursors, so each field is optional."""

    # The upstream's own, for the next page.
    cursor: str | None = None
    seen: int = 0
    total: int | None = None
    pages: int = 0
    longest: int = 0
    expects_end: bool = False
    # Some APIs put what looks like an error into every reply.
    complained: bool = False
    # Fingerprints: of the last page, and of the first and a few recent ones.
    last_page: str = ""
    earlier_pages: Sequence[str] = ()
    # Checksums of the last page's ids: of all where the end is expected, else of the last one.
    last_ids: Sequence[int] = ()
    # `seen` grows, so our cursors never repeat even if the upstream's do. To detect a loop of any
    # length, this holds the upstream's cursor of page 1, 2, 4, 8… (Brent's algorithm).
    landmark: str | None = None


TrailT = TypeVar("TrailT", bound=Trail)


@dataclass(frozen=True)
class Step(Generic[TrailT]):
    items: list[Any]
    trail: TrailT
    is_last: bool = False
    is_inferred: bool = False


class PageRepeated(UpstreamError):
    cause = "broken_paging"

    def __init__(self, items: list[Any]) -> None:
        super().__init__(
            "The upstream sent the same page again: it ignores the paging parameters, "
            "so the listing cannot be shown to be complete."
        )
        self.items = items


def ids_of(items: list[Any], field: str = "id") -> list[Any]:
    """Takes items, their `Texts` or records. One without an id stands for itself."""
    if isinstance(items, Texts):
        stubs = with_fields(items, field)
        items = stubs if all(pick(stub, field) for stub in stubs) else parsed(items)
    ids = [
        item.get(field) or item.get("externalId") or item if isinstance(item, dict) else item
        for item in items
    ]
    # Unreadable ids all look alike, so the rest of their items must tell them apart.
    if Flaw in map(type, ids):
        ids = [item if type(id_) is Flaw else id_ for id_, item in zip(ids, items, strict=True)]
    return ids


def digest(ids: list[Any]) -> str:
    return sha256(json_salvage.dumps(ids)).hexdigest()[:16]


def is_blank(value: Any) -> bool:
    """Whether it is how some language or XML converter writes an empty list."""
    return value is None or value in ("", {}, [])


def is_far_short(seen: int, total: int | None) -> bool:
    return total is not None and total - seen > total * _SHORTFALL_TOLERATED


def refuse_as_short(trail: Trail) -> None:
    raise UpstreamError(
        f"The listing ended after {trail.seen:,} records, more than 10% short of the "
        f"{trail.total:,} that the upstream states as its total, such as in totalResults.",
        cause="broken_paging",
    )


def could_be_cut(length: int, size: int) -> bool:
    """Whether a list that came in one piece has the length of a limit."""
    return length == size > 1 or length % _ROUND_NUMBER == 0


def read_on(
    ask: Callable[[], Listed], trail: TrailT, size: int | None = None, read_ids: IdReader = ids_of
) -> Step[TrailT]:
    """Asks for the page after `trail`. `size` is what is asked for, if by offset or page number."""
    step = _ask_and_judge(ask, trail, size, read_ids)
    if step.is_inferred and not step.items:
        # A passing failure must not end even a first listing, which has no missing record to check.
        return _ask_and_judge(ask, trail, size, read_ids)
    return step


def _ask_and_judge(
    ask: Callable[[], Listed], trail: TrailT, size: int | None, read_ids: IdReader
) -> Step[TrailT]:
    inferred_end = Step([], trail, is_last=True, is_inferred=True)
    try:
        listed = _unless_it_complains(ask(), trail)
    except UpstreamError as error:
        _raise_unless_the_end(error, trail, is_numbered=size is not None)
        return inferred_end
    items, cursor = listed.items, listed.cursor
    is_numbered = size is not None and not cursor
    page = _Sample(items, read_ids, is_whole=is_numbered)
    leads_back = cursor is not None and cursor in (trail.cursor, trail.landmark)
    if items and trail.expects_end:
        # If the only page comes again, the upstream may ignore paging, and count what it sends.
        may_be_cut = size is not None and trail.pages == 1 and could_be_cut(len(items), size)
        is_filler = page.is_blank and (leads_back or not cursor)
        if is_filler or (page.repeats(trail) and not may_be_cut):
            return inferred_end
    if items and is_numbered and page.fingerprint == trail.last_page:
        raise PageRepeated(items)
    after = _extended(trail, listed, page)
    if leads_back:
        is_empty_last_page = not items and cursor == trail.cursor and not _has_more(after, listed)
        if is_empty_last_page or (after.expects_end and (items or trail.expects_end)):
            return Step(items, after, is_last=True, is_inferred=True)
        raise PermanentUpstreamError(
            "The upstream gave the same page or cursor again, so its paging repeats in a loop and "
            "the listing cannot be complete.",
            cause="broken_paging",
        )
    if cursor and not items and not trail.last_ids and 0 < trail.seen == after.total:
        # Past its total, it hands out one empty page after another.
        return inferred_end
    return Step(items, after) if cursor or (items and is_numbered) else _last(listed, trail, after)


def _last(listed: Listed, before: Trail, after: TrailT) -> Step[TrailT]:
    if listed.has_more and after.seen != after.total:
        raise UpstreamError(
            f"After {after.seen:,} records the upstream says that there are more, but gives no "
            "next page. Check the connector's paging.",
            cause="broken_paging",
        )
    # The page before promised this one, and did not look like the last.
    is_surprising = bool(before.seen and before.cursor) and not (listed.items or before.expects_end)
    return Step(listed.items, after, is_last=True, is_inferred=is_surprising)


def _unless_it_complains(listed: Listed, trail: Trail) -> Listed:
    if listed.complains and not listed.items and not trail.complained:
        message = "The upstream answered with an empty list and an error."
        raise NoContent(message, HTTPStatus.OK, listed.cursor)
    return listed


def _raise_unless_the_end(error: UpstreamError, trail: Trail, is_numbered: bool) -> None:
    if not trail.pages or not _may_mean_no_more(error, trail, is_numbered):
        raise error
    if not trail.expects_end:
        error.message += (
            f" That came after {trail.seen:,} records. It may mean that there are no more, but "
            "neither a total nor a shorter page says so."
        )
        error.args, error.cause = (error.message,), "broken_paging"
        raise error


def _may_mean_no_more(error: UpstreamError, trail: Trail, is_numbered: bool) -> bool:
    if isinstance(error, NoContent) and error.answered:
        return error.cursor in (None, trail.cursor)
    return error.answered in (_PAST_THE_LAST_NUMBER if is_numbered else _PAST_THE_LAST_CURSOR)


class _Sample:
    """Reads no more of a page's ids than it must, so that `Texts` stay cheap."""

    def __init__(self, items: list[Any], read_ids: IdReader, is_whole: bool) -> None:
        self._items, self._read_ids = items, partial(per_item, read=read_ids)
        ends = items[:1] + items[-1:]
        ends = items.only(ends) if isinstance(items, Texts) else ends
        ids = self._read_ids(items if is_whole else ends) if items else []
        self.fingerprint = digest(ids if is_whole else [len(items), *ids])
        self.last_id = list(map(_checksum, ids[-1:]))
        self.is_blank = len(items) == 1 and is_blank(ids[0])

    def checksums(self) -> list[int]:
        return list(map(_checksum, self._read_ids(self._items))) if self._items else []

    def looks_old(self, trail: Trail) -> bool:
        is_known = self.fingerprint in (trail.last_page, *trail.earlier_pages)
        return bool(self._items) and (is_known or self.last_id == list(trail.last_ids[-1:]))

    def repeats(self, trail: Trail) -> bool:
        """An earlier page; or a part of the last, or the last behind what came before it."""
        if self.fingerprint in (trail.last_page, *trail.earlier_pages):
            return True
        ids, last = set(self.checksums()), set(trail.last_ids)
        return ids <= last or (last <= ids and self.looks_old(trail))


def _extended(trail: TrailT, listed: Listed, page: _Sample) -> TrailT:
    length = len(listed.items)
    seen, pages = trail.seen + length, trail.pages + 1
    # A total of 0 after records were listed is wrong, so the earlier total is kept.
    total = trail.total if listed.total is None or (listed.total == 0 and seen) else listed.total
    after = replace(trail, seen=seen, total=total)
    looks_last = seen == total or length < trail.longest or listed.has_more is False
    is_news = not page.is_blank and not page.looks_old(trail)
    expects_end = looks_last and is_news and not _has_more(after, listed)
    earlier = [*trail.earlier_pages, trail.last_page] if trail.last_page else []
    return replace(
        after,
        cursor=listed.cursor,
        pages=pages,
        longest=max(length, trail.longest),
        expects_end=expects_end,
        complained=listed.complains,
        last_page=page.fingerprint,
        earlier_pages=earlier[:1] + earlier[1:][-_RECENT_PAGES:],
        last_ids=page.checksums() if expects_end else page.last_id,
        landmark=listed.cursor if pages.bit_count() == 1 else trail.landmark,
    )


def _has_more(trail: Trail, listed: Listed) -> bool:
    """Whether the upstream says so itself, which outweighs any sign of the end."""
    return listed.has_more is True or is_far_short(trail.seen, trail.total)


def _checksum(id_: Any) -> int:
    return crc32(json_salvage.dumps(id_))
