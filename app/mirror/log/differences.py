"""What a history entry stores: the fields that differ between two versions of a record."""

from collections.abc import Iterator
from typing import Any

from app.core import json_codec
from app.records.attribute_rules import AttributeRules
from app.records.record import ID_SET_ATTRIBUTE, is_id_list


def differences(
    resource_type: str, old: dict[str, Any], new: dict[str, Any]
) -> list[dict[str, Any]]:
    """Compares two records in their JSON form. An absent attribute shows as null."""
    changes = [
        {"field": name, "old": old[name], "new": new[name]}
        for name in ("displayName", "email")
        if old[name] != new[name]
    ]
    return [*changes, *_attribute_differences(resource_type, old["attributes"], new["attributes"])]


def kept_changes(changes: list[dict[str, Any]], rules: AttributeRules) -> list[dict[str, Any]]:
    """A stored entry's changes, as they would be had the rules always applied."""
    return [kept for change in changes if (kept := _kept_change(change, rules))]


def _kept_change(change: dict[str, Any], rules: AttributeRules) -> dict[str, Any] | None:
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


def _attribute_differences(
    resource_type: str, old: dict[str, Any], new: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    for name in sorted(old.keys() | new.keys()):
        before, after = old.get(name), new.get(name)
        # Compared as JSON, because in Python 1, 1.0 and True are equal.
        same = json_codec.canonical(before) == json_codec.canonical(after)
        if same and (name in old) == (name in new):
            continue
        change: dict[str, Any] = {"field": f"attributes.{name}"}
        if name == ID_SET_ATTRIBUTE.get(resource_type) and is_id_list(before) and is_id_list(after):
            was, now = set(before or ()), set(after or ())
            yield change | {"added": sorted(now - was), "removed": sorted(was - now)}
        else:
            yield change | {"old": before, "new": after}
