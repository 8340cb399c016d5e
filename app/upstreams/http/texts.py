"""Cuts the list in a JSON reply into its items' texts, which is far cheaper than parsing them.

A run then parses only the texts that it has not seen before. The functions here take `Texts` and
parsed items alike, so an upstream has one code path for both.
"""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress
from typing import Any, TypedDict

import msgspec

from app.core import json_codec
from app.records import json_salvage
from app.upstreams.base import Page, RecordTexts
from app.upstreams.errors import UpstreamError
from app.upstreams.http.reply import Reply, mentions_password, outline_of

_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")


class Texts(list[msgspec.Raw]):
    """The items of a JSON list, each still unparsed."""


@dataclass(frozen=True)
class _CutReply(Reply):
    json: Any = None
    may_hold_passwords = False


def cut(reply: Reply, *path: str, harmless: re.Pattern[bytes] | None = None) -> Reply:
    """Returns the reply with `Texts` in place of the list at `path`, and all else parsed.

    A reply that is damaged, has no items there or may hold a password is returned unchanged, to
    be parsed whole. `harmless` matches the mentions of "password" that are known to be no secret.
    """
    if mentions_password(harmless.sub(b"", reply.body)) if harmless else reply.may_hold_passwords:
        return reply
    try:
        document = _cut_at(reply.outline, path)
    except (ValueError, RecursionError):
        return reply
    return _CutReply(reply.url, reply.status, reply.headers, reply.body, document)


def page_of(
    items: list[Any],
    to_records: Callable[[list[Any]], list[Any]],
    next_cursor: str | None,
    **fields: Any,
) -> Page:
    """For `Texts`, `to_records` runs later: it must map each item to one record, with no I/O."""
    if items and isinstance(items, Texts):
        unread = RecordTexts([], items, lambda texts: to_records(parsed(texts)))
        return Page([], next_cursor, unread=unread, **fields)
    return Page(to_records(items), next_cursor, **fields)


def parsed(texts: Sequence[Any]) -> list[Any]:
    try:
        items: list[Any] = json_salvage.loads(_joined(texts))
    except ValueError:
        raise UpstreamError(
            "A page holds JSON that cannot be read.", cause="unreadable_reply"
        ) from None
    return items


def with_fields(items: list[Any], *names: str) -> list[Any]:
    """Returns the items, parsed at least as far as these top-level fields."""
    if not isinstance(items, Texts):
        return items
    try:
        return _decoder_of(names).decode(_joined(items))
    except (ValueError, RecursionError):
        return parsed(items)


def selected(items: list[Any], wanted: Iterable[bool]) -> list[Any]:
    """Like `compress`, but `Texts` stay `Texts`."""
    return type(items)(compress(items, wanted))


def _cut_at(outline: Any, path: Sequence[str]) -> Any:
    if not path and outline and isinstance(outline, list) and not _has_overlong_number(outline):
        return Texts(outline)
    if not path or not isinstance(outline, dict) or path[0] not in outline:
        raise ValueError("there is no list to cut")
    inner = _cut_at(outline_of(outline[path[0]]), path[1:])
    return {
        name: inner if name == path[0] else json_codec.loads(bytes(text))
        for name, text in outline.items()
    }


def _has_overlong_number(texts: list[msgspec.Raw]) -> bool:
    """The one flaw that msgspec skips without an error."""
    most_digits = sys.get_int_max_str_digits()
    if not 0 < most_digits < max(map(len, texts)):
        return False
    return b"0" * (most_digits + 1) in _joined(texts).translate(_DIGITS_AS_ZERO)


def _joined(texts: Sequence[Any]) -> bytes:
    return b"[%b]" % b",".join(texts)


@cache
def _decoder_of(names: tuple[str, ...]) -> msgspec.json.Decoder[list[Any]]:
    fields = TypedDict("fields", dict.fromkeys(names, Any), total=False)  # type: ignore[misc]
    return msgspec.json.Decoder(list[fields])
