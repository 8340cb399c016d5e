"""Attributes whose values Active Directory hands out a range at a time."""

import re
from collections.abc import Callable, Sequence

from app.upstreams.errors import UpstreamError
from app.upstreams.ldap.entries import Entry

# Ask for this with the first range: it tells whether the entry changed between two ranges.
VERSION = "uSNChanged"

ReadEntry = Callable[[str, Sequence[str]], Entry | None]

_RANGED = re.compile(r"(?P<attribute>.+);range=(?P<low>\d+)-(?P<high>\d+|\*)")
_ATTEMPTS = 3


def with_whole_ranges(entry: Entry, read: ReadEntry) -> Entry:
    """The entry with all values of each ranged attribute, under the attribute's plain name."""
    ranged = [match for name in entry.values if (match := _RANGED.fullmatch(name))]
    if not ranged:
        return entry
    values = dict(entry.values)
    for match in ranged:
        del values[match[0]]
        values[match["attribute"]] = _all_values(entry, match["attribute"], read)
    return Entry(entry.dn, values)


def _all_values(entry: Entry, attribute: str, read: ReadEntry) -> list[bytes]:
    for _ in range(_ATTEMPTS):
        values = _values_of_one_version(entry, attribute, read)
        if values is not None:
            return values
        entry = _read_from(0, entry.dn, attribute, read)
        if not _range_in(entry, attribute):
            return entry.raw(attribute)
    raise _unfinished(entry.dn, attribute, "it kept changing")


def _values_of_one_version(first: Entry, attribute: str, read: ReadEntry) -> list[bytes] | None:
    """None if the entry changed midway: a removal shifts a value into a range already read."""
    values: list[bytes] = []
    entry = first
    while entry.raw(VERSION) == first.raw(VERSION):
        part = _range_in(entry, attribute)
        if part is None or int(part["low"]) != len(values):
            raise _unfinished(entry.dn, attribute, "the directory left out a range")
        values += entry.values[part[0]]
        if part["high"] == "*":
            return values
        if not entry.values[part[0]] or int(part["high"]) + 1 != len(values):
            raise _unfinished(entry.dn, attribute, "the directory sent an incomplete range")
        entry = _read_from(len(values), entry.dn, attribute, read)
    return None


def _read_from(low: int, dn: str, attribute: str, read: ReadEntry) -> Entry:
    entry = read(dn, [f"{attribute};range={low}-*", VERSION])
    if entry is None:
        raise _unfinished(dn, attribute, "it was moved or deleted")
    return entry


def _range_in(entry: Entry, attribute: str) -> re.Match[str] | None:
    matches = (_RANGED.fullmatch(name) for name in entry.values)
    return next((match for match in matches if match and match["attribute"] == attribute), None)


def _unfinished(dn: str, attribute: str, cause: str) -> UpstreamError:
    return UpstreamError(
        f"Could not read every {attribute} value of {dn}: {cause}.", cause="broken_paging"
    )
