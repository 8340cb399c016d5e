"""A history entry's changes for display, narrowed to the nested values that differ."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from app.core import json_codec
from app.records.member_types import MEMBER_TYPES

Change = dict[str, Any]

# SCIM's metadata changes whenever anything else does, and the members' types with the members.
_BOOKKEEPING = ("meta", MEMBER_TYPES)
# As JSON, in bytes. Shorter lists are easier to compare side by side than item by item.
_SHORT_LIST = 60


def whole_changes(changes: Sequence[Change]) -> list[Change]:
    """Omits `staleSince`, which the entry's action shows."""
    return [
        change | {"field": change["field"].removeprefix("attributes.")}
        for change in changes
        if change["field"] != "staleSince"
    ]


def readable_changes(changes: Sequence[Change], brief: bool = False) -> list[Change]:
    """What is taken from a longer list has `in_list`. `brief` omits the bookkeeping, unless
    nothing else changed."""
    found = [leaf for change in whole_changes(changes) for leaf in _leaves(change)]
    telling = [one for one in found if one["field"].partition(".")[0] not in _BOOKKEEPING]
    return telling if brief and telling else found


def _leaves(change: Change) -> Iterator[Change]:
    old, new = change.get("old"), change.get("new")
    parts: list[Change] = []
    if isinstance(old, dict) and isinstance(new, dict):
        parts = [change | part for part in _differing_fields(change["field"], old, new)]
    elif isinstance(old, list) and isinstance(new, list) and _is_long(old, new):
        parts = [part | {"in_list": True} for part in _differing_items(change["field"], old, new)]
    if not parts:
        yield change
    for part in parts:
        yield from _leaves(part)


def _is_long(*lists: list[Any]) -> bool:
    return any(len(json_codec.canonical(items)) > _SHORT_LIST for items in lists)


def _differing_fields(field: str, old: dict[str, Any], new: dict[str, Any]) -> Iterator[Change]:
    for name in sorted(old.keys() | new.keys()):
        before, after = old.get(name), new.get(name)
        # Compared as JSON, because in Python 1, 1.0 and True are equal.
        same = json_codec.canonical(before) == json_codec.canonical(after)
        if not same or (name in old) != (name in new):
            yield {"field": f"{field}.{name}", "old": before, "new": after}


def _differing_items(field: str, old: list[Any], new: list[Any]) -> Iterator[Change]:
    """Nothing if only their order differs. Items that took the place of as many others are paired.

    Unlike `difflib`, this takes linear time whatever an upstream sends.
    """
    before, after = ([json_codec.canonical(item) for item in items] for items in (old, new))
    # Without their common end, a repeated item would be matched with the wrong one of its like.
    while before and after and before[-1] == after[-1]:
        del before[-1], after[-1]
    gone, come = _unmatched(before, after), _unmatched(after, before)
    for place in sorted(gone.keys() | come.keys()):
        if len(gone[place]) == len(come[place]):
            for was, now in zip(gone[place], come[place], strict=True):
                yield {"field": f"{field}[{now}]", "old": old[was], "new": new[now]}
        else:
            yield from ({"field": f"{field}[{n}]", "old": old[n], "new": None} for n in gone[place])
            yield from ({"field": f"{field}[{n}]", "old": None, "new": new[n]} for n in come[place])


def _unmatched(items: Sequence[bytes], others: Sequence[bytes]) -> defaultdict[int, list[int]]:
    """The indexes of the items that `others` lacks, by how many common items come before them."""
    available, matched = Counter(others), 0
    found: defaultdict[int, list[int]] = defaultdict(list)
    for index, item in enumerate(items):
        if available[item]:
            available[item] -= 1
            matched += 1
        else:
            found[matched].append(index)
    return found
