"""The fields that differ between two versions of a record, as history and the log store them.

Each is `{"field", "old", "new"}`, or for a set of ids `{"field", "added", "removed"}`. A side that
lacks the field is null. The log also names that side under `absent`, so that it can be undone.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from app.core import json_codec
from app.records.attribute_rules import AttributeRules
from app.records.record import ID_SET_ATTRIBUTE, is_id_list

Difference = dict[str, Any]

ACTIVE_FIELD = "profile.active"
STALE_FIELD = "staleSince"


def differences(resource_type: str, old: dict[str, Any], new: dict[str, Any]) -> list[Difference]:
    """Compares two records in their JSON form, for history."""
    return for_history(exact_differences(resource_type, old, new))


def exact_differences(
    resource_type: str, old: dict[str, Any], new: dict[str, Any]
) -> list[Difference]:
    changes = [
        {"field": name, "old": old[name], "new": new[name]}
        for name in ("displayName", "email")
        if old[name] != new[name]
    ]
    id_set = ID_SET_ATTRIBUTE.get(resource_type)
    return [*changes, *_within("attributes", old["attributes"], new["attributes"], id_set)]


def profile_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[Difference]:
    return list(_within("profile", old, new))


def for_history(changes: Iterable[Difference]) -> list[Difference]:
    return [
        {key: value for key, value in change.items() if key != "absent"}
        for change in changes
        if not is_of_profile(change)
    ]


def is_of_profile(change: Difference) -> bool:
    return bool(change["field"].startswith("profile."))


def undone(changes: Iterable[Difference], part: str, after: Mapping[str, Any]) -> dict[str, Any]:
    """The `attributes`, or the `profile`, from before these changes."""
    before = dict(after)
    for change in changes:
        within, _, name = change["field"].partition(".")
        if within != part:
            continue
        if "added" in change:
            stayed = set(before.get(name) or ()).difference(change["added"])
            before[name] = sorted(stayed.union(change["removed"]))
        elif change.get("absent") == "old":
            before.pop(name, None)
        else:
            before[name] = change["old"]
    return before


def kept_changes(changes: list[Difference], rules: AttributeRules) -> list[Difference]:
    """A stored entry's changes, as they would be had the rules always applied."""
    return [kept for change in changes if (kept := _kept_change(change, rules))]


def _kept_change(change: Difference, rules: AttributeRules) -> Difference | None:
    name = change["field"].removeprefix("attributes.")
    if name == change["field"]:
        return change
    if "added" in change:
        return change if rules.keeps(name) else None
    old, new = (rules.apply({name: change[side]}) for side in ("old", "new"))
    if (old, new) == ({name: change["old"]}, {name: change["new"]}):
        return change
    if json_codec.canonical(old.get(name)) == json_codec.canonical(new.get(name)):
        return None
    return change | {"old": old.get(name), "new": new.get(name)}


def _within(
    part: str, old: Mapping[str, Any], new: Mapping[str, Any], id_set: str | None = None
) -> Iterator[Difference]:
    # Compared as JSON, because in Python 1, 1.0 and True are equal.
    for name in sorted(old.keys() | new.keys()):
        before, after = old.get(name), new.get(name)
        same = json_codec.canonical(before) == json_codec.canonical(after)
        if same and (name in old) == (name in new):
            continue
        change: Difference = {"field": f"{part}.{name}"}
        if name == id_set and is_id_list(before) and is_id_list(after):
            was, now = set(before or ()), set(after or ())
            yield change | {"added": sorted(now - was), "removed": sorted(was - now)}
        elif name in old and name in new:
            yield change | {"old": before, "new": after}
        else:
            yield change | {"old": before, "new": after, "absent": "new" if name in old else "old"}
