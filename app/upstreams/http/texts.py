"""Cuts the list in a JSON reply into its items' texts, which is far cheaper than parsing them.

A run then parses only the texts that it has not seen before, and a large reply is never in memory
parsed. The functions here take `Texts` and parsed items alike, so an upstream has one code path for
both.
"""

import codecs
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from itertools import compress, islice
from typing import Any, TypedDict, cast

import msgspec

from app.core import json_codec
from app.records import json_salvage
from app.records.json_salvage import Flaw, FlawedObject
from app.records.json_size import has_more_values
from app.records.record import MAX_ID_BYTES, MAX_RECORD_BYTES
from app.upstreams.base import Page, RecordTexts
from app.upstreams.errors import UpstreamError
from app.upstreams.http.outlines import (
    LIGHT_BYTES,
    MAX_ITEMS,
    TOO_HEAVY,
    Outline,
    ReplyTooLarge,
    descend,
    is_too_heavy,
    outlines_along,
)
from app.upstreams.http.reply import Reply, Texts, drop_passwords_in, mentions_password
from app.upstreams.lazy_records import LazyRecords, spans

__all__ = ["Texts", "cut", "in_parts", "page_of", "parsed", "per_item", "selected", "with_fields"]

_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")
_ITEMS_AT_ONCE = 2000
# Of an item that is too large to parse, these fields are read, so that it is rejected by its id.
_MOST_FIELDS, _LONGEST_FIELD = 500, 4000
# Mapping shrinks a long list of members to fit a record, but hardly a few endless texts.
_MOST_BYTES_OF_LONG_VALUES, _LONG_VALUE_BYTES = 2 * MAX_RECORD_BYTES, 1000


@dataclass(frozen=True)
class CutReply(Reply):
    json: Any = None
    may_hold_passwords: bool = False


def cut(
    reply: Reply, *path: str, harmless: re.Pattern[bytes] | None = None, may_digest: bool = True
) -> Reply:
    """Returns the reply with `Texts` in place of the list at `path`, and all else parsed.

    A reply that has no items there is returned unchanged, to be parsed whole. Unless it is large,
    so is one that is damaged or whose texts must not be digested: without `may_digest`, or if it
    may hold a password. `harmless` matches the mentions of "password" that are no secret.
    """
    if may_digest and harmless:
        may_digest = not mentions_password(harmless.sub(b"", reply.body))
    elif may_digest:
        may_digest = not reply.may_hold_passwords
    if not (may_digest or reply.is_large) or reply.outline is None:
        return reply
    try:
        *around, items = _outlines(reply, reply.outline, path)
        if not items or not isinstance(items, list):
            return reply
        if not reply.is_large and _has_overlong_number(items):
            return reply
        texts = Texts(items)
        texts.may_digest = may_digest
        document = _within(around, path, texts)
    except (ValueError, RecursionError):
        return reply
    return CutReply(reply.url, reply.status, reply.headers, reply.body, document, not may_digest)


def page_of(
    items: list[Any],
    to_records: Callable[[list[Any]], list[Any]],
    next_cursor: str | None,
    long_list: str | None = None,
    **fields: Any,
) -> Page:
    """For `Texts`, `to_records` runs later: it must map each item to one record, with no I/O."""
    if not items or not isinstance(items, Texts):
        return Page(to_records(items), next_cursor, **fields)
    # Empty, so that `read` does not keep the reply in memory.
    like_them = items.only(())

    def read(texts: Sequence[Any]) -> list[Any]:
        return to_records(parsed(like_them.only(texts), long_list))

    if items.may_digest:
        return Page([], next_cursor, unread=RecordTexts([], items, read), **fields)
    return Page(cast("list[Any]", LazyRecords(items, read)), next_cursor, **fields)


def parsed(texts: Sequence[Any], long_list: str | None = None) -> list[Any]:
    """All at once, so give it only a few of a page's. An item that is too large gets a `Flaw`.

    In a large item, the list named `long_list`, in any letter case, stays `Texts`.
    """
    is_light = sum(map(len, texts)) <= LIGHT_BYTES
    items = _loaded(texts) if is_light else [_item_of(one, long_list) for one in texts]
    drops_passwords = isinstance(texts, Texts) and texts.drops_passwords
    if drops_passwords and (not is_light or mentions_password(_joined(texts))):
        drop_passwords_in(items)
    return items


def in_parts(items: list[Any], long_list: str | None = None) -> Iterator[list[Any]]:
    """The items parsed: `Texts` a few at a time, and others as they are, in one part."""
    if isinstance(items, Texts):
        yield from (parsed(part, long_list) for part in _parts(items))
    else:
        yield items


def per_item(items: list[Any], read: Callable[[list[Any]], list[Any]]) -> list[Any]:
    """`read` gives one value for each item, such as its id. It gets many `Texts` a few at a time.

    A digest then stands for a value that is no plain id, since that may be the whole item.
    """
    if not isinstance(items, Texts) or sum(map(len, items)) <= LIGHT_BYTES:
        return read(items)
    return [value for part in _parts(items) for value in map(_kept_small, read(part))]


def with_fields(items: list[Any], *names: str) -> list[Any]:
    """Returns the items, parsed at least as far as these top-level fields. Use it in `per_item`."""
    if not isinstance(items, Texts):
        return items
    if sum(map(len, items)) <= LIGHT_BYTES:
        with suppress(ValueError, RecursionError):
            return _decoder_of(names).decode(_joined(items))
    return parsed(items.only(_narrowed(one, names) for one in items))


def selected(items: list[Any], wanted: Iterable[bool]) -> list[Any]:
    """Like `compress`, but `Texts` stay `Texts`."""
    chosen = compress(items, wanted)
    return items.only(chosen) if isinstance(items, Texts) else list(chosen)


def _parts(texts: Texts) -> Iterator[Texts]:
    for span in spans([*map(len, texts)], _ITEMS_AT_ONCE, LIGHT_BYTES // 4):
        yield texts.only(texts[span])


def _outlines(reply: Reply, outline: Outline, path: Sequence[str]) -> list[Outline]:
    try:
        return descend(outline, path)
    except msgspec.DecodeError:
        if not reply.is_large:
            raise
    return outlines_along(reply.body.removeprefix(codecs.BOM_UTF8), path)


def _within(around: Sequence[Any], path: Sequence[str], texts: Texts) -> Any:
    """The objects on the way to the list, parsed but for that."""
    levels = [*zip(around, path, strict=True)]
    rest = [text for outline, step in levels for name, text in outline.items() if name != step]
    if is_too_heavy(_joined(rest)):
        raise ValueError("too much stands beside the list")
    inner: Any = texts
    for outline, step in reversed(levels):
        inner = {
            name: inner if name == step else json_codec.loads(bytes(text))
            for name, text in outline.items()
        }
    return inner


def _loaded(texts: Sequence[Any]) -> list[Any]:
    try:
        items: list[Any] = json_salvage.loads(_joined(texts))
    except ValueError:
        raise UpstreamError(
            "A page holds JSON that cannot be read.", cause="unreadable_reply"
        ) from None
    return items


def _item_of(text: msgspec.Raw, long_list: str | None) -> Any:
    if is_too_heavy(text):
        return _unread(text, TOO_HEAVY)
    if len(text) > _MOST_BYTES_OF_LONG_VALUES and not has_more_values(
        memoryview(text), len(text) // _LONG_VALUE_BYTES
    ):
        return _unread(text, f"is larger than {MAX_RECORD_BYTES >> 20} MB")
    if long_list and len(text) > LIGHT_BYTES:
        try:
            return _parsed_but_for(long_list, text)
        except ReplyTooLarge:
            return _unread(text, f"lists more than {MAX_ITEMS:,} {long_list}")
        except (ValueError, RecursionError):
            pass
    return _loaded([text])[0]


def _parsed_but_for(long_list: str, text: msgspec.Raw) -> Any:
    """Raises ValueError unless the item has just one field of that name, which lists something."""
    fields = _fields_of(text)
    [name] = [name for name in fields if name.lower() == long_list]
    [listed] = outlines_along(fields[name], ())
    if not listed or not isinstance(listed, list):
        raise ValueError("it lists nothing")
    [item] = _loaded([msgspec.json.encode(fields | {name: None})])
    item[name] = Texts(listed)
    return item


def _narrowed(text: msgspec.Raw, names: Sequence[str]) -> msgspec.Raw:
    """A large object's text with only those fields. Any other text is left as it is."""
    if len(text) <= LIGHT_BYTES or not (fields := _fields_of(text)):
        return text
    return msgspec.Raw(msgspec.json.encode({n: fields[n] for n in fields if n in names}))


def _fields_of(text: msgspec.Raw) -> dict[str, msgspec.Raw]:
    """Empty unless it is an object whose fields can be told apart."""
    with suppress(ValueError, RecursionError, ReplyTooLarge):
        [outline] = outlines_along(text, ())
        if isinstance(outline, dict):
            return outline
    return {}


def _unread(text: msgspec.Raw, reason: str) -> Any:
    flaw, outline = Flaw(f"the record {reason}"), _fields_of(text)
    if not outline:
        return flaw
    fields = {
        name: _loaded([value])[0] if len(value) <= _LONGEST_FIELD else flaw
        for name, value in islice(outline.items(), _MOST_FIELDS)
    }
    return FlawedObject(fields, attributes=flaw)


def _kept_small(value: Any) -> Any:
    is_long = isinstance(value, str) and len(value) > MAX_ID_BYTES
    if is_long or (value and isinstance(value, dict | list)):
        return sha256(json_salvage.dumps(value)).hexdigest()
    return value


def _has_overlong_number(texts: list[msgspec.Raw]) -> bool:
    """The one flaw that msgspec skips without an error."""
    most_digits = sys.get_int_max_str_digits()
    if not 0 < most_digits < max(map(len, texts)):
        return False
    return b"0" * (most_digits + 1) in _joined(texts).translate(_DIGITS_AS_ZERO)


def _joined(texts: Sequence[Any]) -> bytes:
    if len(texts) == 1:
        # It may be large, and this copies it only once.
        return b"".join((b"[", texts[0], b"]"))
    return b"[%b]" % b",".join(texts)


@cache
def _decoder_of(names: tuple[str, ...]) -> msgspec.json.Decoder[list[Any]]:
    fields = TypedDict("fields", dict.fromkeys(names, Any), total=False)  # type: ignore[misc]
    return msgspec.json.Decoder(list[fields])
