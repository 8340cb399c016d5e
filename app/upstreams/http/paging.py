"""Paging that upstreams share. A listing that cannot be shown to have ended is an error."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from hashlib import sha256
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from app.core.text import is_storable
from app.records import json_salvage
from app.records.json_salvage import Flaw
from app.upstreams.errors import CursorExpired, UpstreamError
from app.upstreams.http.client import HttpClient
from app.upstreams.http.reply import Reply, finite_number, pick
from app.upstreams.http.texts import Texts, parsed, with_fields

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

PositionT = TypeVar("PositionT", bound="DataclassInstance")
# Items, and the cursor of those that follow.
Batch = tuple[list[Any], str | None]
BatchReader = Callable[[str | None], Batch]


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
        raise UpstreamError("The upstream gave a next cursor that is not plain text.")
    return str(value)


def whole_number(value: Any) -> int | None:
    """A total as an integer, or None if it is no number or is out of range."""
    if isinstance(value, Flaw):
        raise UpstreamError(f"The upstream gave a total that cannot be read: {value.reason}.")
    number = None if isinstance(value, bool) else finite_number(value)
    return int(number) if number is not None and 0 <= number < 2**31 else None


def list_in(http: HttpClient, reply: Reply, *path: str) -> list[Any]:
    """The list at that place in a reply. Its absence is never taken for an empty page."""
    items = reply.pick(*path)
    if not isinstance(items, list):
        name = f"`{'.'.join(path)}` list" if path else "list"
        raise UpstreamError(f"The reply from {http.place(reply)} holds no {name}.")
    return items


def fingerprint(items: list[Any]) -> str:
    """A hash of a page's ids, to detect a repeat. Takes items, their `Texts` or records."""
    if isinstance(items, Texts):
        stubs = with_fields(items, "id")
        items = stubs if all(pick(stub, "id") for stub in stubs) else parsed(items)
    ids = [
        item.get("id") or item.get("externalId") or item if isinstance(item, dict) else item
        for item in items
    ]
    # Unreadable ids all look alike, so the rest of their items must tell them apart.
    if Flaw in map(type, ids):
        ids = [item if type(id_) is Flaw else id_ for id_, item in zip(ids, items, strict=True)]
    return sha256(json_salvage.dumps(ids)).hexdigest()[:16]


@dataclass(frozen=True)
class _Offset:
    at: int
    # Stored, because a page number is only valid for the page size it was counted in.
    size: int
    last_page: str = ""


def by_offset(
    read: Callable[[int, int], list[Any]],
    cursor: str | None,
    size: int,
    step: Literal["received", "size", "one"] = "received",
    start: int = 0,
    fingerprint_of: Callable[[list[Any]], str] = fingerprint,
) -> Batch:
    """`read` takes an offset or page number, and a size. Only an empty page is the end."""
    offset = from_cursor(_Offset, cursor) if cursor else _Offset(start, size)
    items = read(offset.at, offset.size)
    if not items:
        return [], None
    page = fingerprint_of(items)
    if page == offset.last_page:
        raise UpstreamError(
            "The upstream sent the same page again: it ignores the paging parameters, "
            "so the listing cannot be shown to be complete."
        )
    distance = {"received": len(items), "size": offset.size, "one": 1}[step]
    return items, to_cursor(_Offset(offset.at + distance, offset.size, page))


def every_item(read: BatchReader, what: str) -> Iterator[Any]:
    """Yields the items on every page of a nested list, such as a group's members."""
    cursor = None
    cursors, pages = set(), set()
    while True:
        items, cursor = read(cursor)
        page = fingerprint(items)
        if cursor in cursors or (items and page in pages):
            raise UpstreamError(f"The upstream repeats the same page or cursor in {what}.")
        yield from items
        if cursor is None:
            return
        cursors.add(cursor)
        pages.add(page)
