"""A history entry's changes for display, narrowed to the nested values that differ."""

from collections.abc import Iterator, Sequence
from typing import Any

from app.core import json_codec

Change = dict[str, Any]

# SCIM's metadata, which changes whenever anything else does.
_BOOKKEEPING = "meta"


def readable_changes(changes: Sequence[Change], brief: bool = False) -> list[Change]:
    """Omits `staleSince`, which the entry's action shows. `brief` also omits SCIM's metadata,
    unless nothing else changed."""
    found = [
        leaf
        for change in changes
        if change["field"] != "staleSince"
        for leaf in _leaves(change | {"field": change["field"].removeprefix("attributes.")})
    ]
    telling = [change for change in found if change["field"].partition(".")[0] != _BOOKKEEPING]
    return telling if brief and telling else found


def _leaves(change: Change) -> Iterator[Change]:
    old, new = change.get("old"), change.get("new")
    if not (isinstance(old, dict) and isinstance(new, dict)):
        yield change
        return
    for name in sorted(old.keys() | new.keys()):
        before, after = old.get(name), new.get(name)
        # Compared as JSON, because in Python 1, 1.0 and True are equal.
        same = json_codec.canonical(before) == json_codec.canonical(after)
        if not same or (name in old) != (name in new):
            yield from _leaves({"field": f"{change['field']}.{name}", "old": before, "new": after})
