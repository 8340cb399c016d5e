"""Whole columns as single query parameters, in PostgreSQL's binary array format.

Row-level security forbids COPY, so pages are written with `INSERT ... SELECT unnest(...)`.
psycopg's own list adapter does the same as this, several times slower. The query must cast each
parameter, as in `%(ids)s::text[]`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from struct import Struct, pack
from typing import Any, cast

import psycopg
from psycopg.adapt import Dumper
from psycopg.pq import Format

_length = Struct("!i").pack
_bigint = Struct("!iq").pack
_NULL = _length(-1)


@dataclass(frozen=True, repr=False)
class PackedArray:
    """Sent as it is. A subclass of bytes would copy megabytes once more."""

    content: bytes


class _PackedArrayDumper(Dumper):
    format = Format.BINARY

    def dump(self, obj: PackedArray) -> bytes:
        return obj.content


def register_packed_arrays() -> None:
    psycopg.adapters.register_dumper(PackedArray, _PackedArrayDumper)


def packed(element_type: str, values: Sequence[bytes | None]) -> PackedArray:
    """`values` are in the type's binary form, which for text and json is UTF-8."""
    # The header, then each value behind its length.
    parts: list[Any] = [_header(element_type, len(values))] * (2 * len(values) + 1)
    if all(values):
        parts[1::2], parts[2::2] = map(_length, map(len, cast(list[bytes], values))), values
    else:
        parts[1::2] = [_NULL if value is None else _length(len(value)) for value in values]
        parts[2::2] = [value or b"" for value in values]
    return PackedArray(b"".join(parts))


def texts(values: Iterable[str | None]) -> PackedArray:
    return packed("text", [None if value is None else value.encode() for value in values])


def bigints(values: Iterable[int]) -> PackedArray:
    items = list(map(_bigint, repeat(8), values))
    return PackedArray(b"".join([_header("int8", len(items)), *items]))


def booleans(values: Iterable[bool]) -> PackedArray:
    return packed("bool", [b"\1" if value else b"\0" for value in values])


def _header(element_type: str, length: int) -> bytes:
    """One dimension, which may hold nulls and counts from 1."""
    return pack("!5i", 1, 1, psycopg.postgres.types[element_type].oid, length, 1)
