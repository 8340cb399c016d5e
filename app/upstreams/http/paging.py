"""Paging that upstreams share. A listing that cannot be shown to have ended is an error."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from app.core.text import is_storable
from app.records import json_salvage
from app.records.booleans import boolean_of
from app.records.json_salvage import Flaw
from app.upstreams.errors import CursorExpired, NoContent, UpstreamError
from app.upstreams.http.client import HttpClient
from app.upstreams.http.ends import (
    IdReader,
    Listed,
    Step,
    Trail,
    digest,
    ids_of,
    is_blank,
    is_far_short,
    read_on,
    refuse_as_short,
)
from app.upstreams.http.reply import Reply, finite_number, pick
from app.upstreams.http.texts import per_item

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

PositionT = TypeVar("PositionT", bound="DataclassInstance")
# Items, and the cursor of those that follow.
Batch = tuple[list[Any], str | None]
BatchReader = Callable[[str | None], Batch]
# Is called when a listing has ended far short of its total.
OnShort = Callable[[Trail], None]

# Stands for the next cursor where the end is only inferred. Pass it on like any other.
INFERRED_END = '{"end":"inferred"}'
# Tells our cursors from the upstreams' own, which earlier versions stored bare.
_TRAIL_MARK = "trail:"


def to_cursor(position: "DataclassInstance") -> str:
    # ASCII, so that whatever an upstream put in it can be stored.
    return json.dumps(asdict(position), separators=(",", ":"))


def from_cursor(kind: type[PositionT], cursor: str) -> PositionT:
    try:
        return kind(**json.loads(cursor))
    except (TypeError, ValueError):
        raise CursorExpired("The stored cursor is not one that this connector made.") from None


def next_token(value: Any) -> str | None:
    """An upstream's own cursor as text, or None if it gave none."""
    if value is None or value is False or value == "":
        return None
    if type(value) not in (str, int) or not is_storable(str(value)):
        raise UpstreamError(
            "The upstream gave a next cursor that is not plain text.", cause="broken_paging"
        )
    return str(value)


def whole_number(value: Any) -> int | None:
    """A total as an integer, or None if it is no number or is out of range."""
    if isinstance(value, Flaw):
        raise UpstreamError(
            f"The upstream gave a total that cannot be read: {value.reason}.",
            cause="unreadable_reply",
        )
    number = None if isinstance(value, bool) else finite_number(value)
    return int(number) if number is not None and 0 <= number < 2**31 else None


def list_in(http: HttpClient, reply: Reply, *path: str) -> list[Any]:
    """The list at that place in a reply. Its absence is never taken for an empty page."""
    return listed_in(http, reply, *path).items


def listed_in(http: HttpClient, reply: Reply, *path: str, cursor: str | None = None) -> Listed:
    """Like `list_in`, for a reply that gives the next `cursor`."""
    items = reply.pick(*path)
    if not isinstance(items, list):
        name = f"`{'.'.join(path)}` list" if path else "list"
        raise no_list(f"The reply from {http.place(reply)} holds no {name}.", reply, path, cursor)
    return Listed(items, cursor, complains=complains(reply))


def complains(reply: Reply) -> bool:
    """Whether it tells of an error, although its status is a success."""
    fails = any(boolean_of(reply.pick(name)) is False for name in ("ok", "success"))
    return bool(fails or reply.pick("error") or reply.pick("errors"))


def no_list(message: str, reply: Reply, path: Sequence[str], cursor: str | None) -> UpstreamError:
    """`NoContent` if a blank stands at `path`. A list that is missing is always a failure."""
    holder = reply.pick(*path[:-1])
    is_there = not path or (isinstance(holder, dict) and path[-1] in holder)
    if not is_there or not is_blank(pick(reply.json, *path)) or complains(reply):
        return UpstreamError(message, cause="unreadable_reply")
    return NoContent(message, reply.status, cursor)


def fingerprint(items: list[Any]) -> str:
    """A hash of a page's ids, to detect a repeat. Takes items, their `Texts` or records."""
    return digest(per_item(items, ids_of))


@dataclass(frozen=True)
class _Offset(Trail):
    at: int
    # Stored, because a page number is only valid for the page size it was counted in.
    size: int


def by_offset(
    read: Callable[[int, int], list[Any] | Listed],
    cursor: str | None,
    size: int,
    step: Literal["received", "size", "one"] = "received",
    start: int = 0,
    read_ids: IdReader = ids_of,
    on_short: OnShort = refuse_as_short,
) -> Batch:
    """`read` takes an offset or page number, and a size. A short page is not yet the end."""
    if cursor == INFERRED_END:
        return [], None
    offset = from_cursor(_Offset, cursor) if cursor else _Offset(start, size)

    def ask() -> Listed:
        found = read(offset.at, offset.size)
        return found if isinstance(found, Listed) else Listed(found)

    taken = read_on(ask, offset, offset.size, read_ids)
    distance = {"received": len(taken.items), "size": offset.size, "one": 1}[step]
    return _batch(taken, to_cursor(replace(taken.trail, at=offset.at + distance)), on_short)


def by_cursor(
    read: Callable[[str | None], Listed],
    cursor: str | None,
    read_ids: IdReader = ids_of,
    on_short: OnShort = refuse_as_short,
) -> Batch:
    """`read` takes the upstream's own cursor or link, which is None for the first page."""
    if cursor == INFERRED_END:
        return [], None
    trail = Trail(cursor=cursor)
    if cursor and cursor.startswith(_TRAIL_MARK + "{"):
        trail = from_cursor(Trail, cursor.removeprefix(_TRAIL_MARK))
    taken = read_on(lambda: read(trail.cursor), trail, None, read_ids)
    return _batch(taken, _TRAIL_MARK + to_cursor(taken.trail), on_short)


def every_item(read: BatchReader, what: str) -> Iterator[Any]:
    """Yields the items on every page of a nested list, such as a group's members.

    Nothing checks such a list later. So if its end is only inferred, it is read again, and an item
    counts as absent only if both readings lack it.
    """
    items, is_inferred = _to_the_end(read, what)
    yield from items
    if is_inferred:
        known = set(map(json_salvage.dumps, ids_of(items)))
        again, _ = _to_the_end(read, what)
        pairs = zip(again, ids_of(again), strict=True)
        yield from (item for item, id_ in pairs if json_salvage.dumps(id_) not in known)


def _to_the_end(read: BatchReader, what: str) -> tuple[list[Any], bool]:
    found: list[Any] = []
    cursor = None
    cursors, pages = set(), set()
    while True:
        items, cursor = read(cursor)
        page = fingerprint(items)
        if cursor in cursors or (items and page in pages):
            raise UpstreamError(
                f"The upstream repeats the same page or cursor in {what}.", cause="broken_paging"
            )
        found += items
        if cursor in (None, INFERRED_END):
            return found, cursor is not None
        cursors.add(cursor)
        pages.add(page)


def _batch(taken: Step[Any], following: str, on_short: OnShort) -> Batch:
    if taken.is_last:
        if is_far_short(taken.trail.seen, taken.trail.total):
            on_short(taken.trail)
        return taken.items, INFERRED_END if taken.is_inferred else None
    return taken.items, following
