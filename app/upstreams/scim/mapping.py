"""SCIM resources as records. This runs once for every user of a directory, so it does little."""

from contextlib import suppress
from itertools import islice
from typing import Any
from urllib.parse import unquote

from app.records.booleans import boolean_of
from app.records.json_salvage import Flaw, flaw_in
from app.records.member_types import MEMBER_TYPES, describe_types
from app.records.profiles.shapes import lower_keys
from app.records.record import GROUP, USER, rejected_record, usable_id
from app.upstreams.http.texts import in_parts

# The list that can make a resource too large to parse at once.
LONG_LIST = "members"
# SCIM names are case-insensitive. These are the ones that are read here.
_NAMES = ("id", "userName", "displayName", "name", "emails", "active", "groups", "members", "meta")
_SPELLING = {name.lower(): name for name in _NAMES}
_TYPES = {"user": USER, "users": USER, "group": GROUP, "groups": GROUP}


def records_of(resources: list[Any]) -> list[Any]:
    """Takes `Texts` too, of which only a few are in memory parsed at any time."""
    return [record for part in in_parts(resources, LONG_LIST) for record in to_records(part)]


def to_records(resources: list[Any]) -> list[Any]:
    """Takes the resources apart: each becomes its record's attributes."""
    names = set().union(*(resource for resource in resources if type(resource) is dict))
    if any(_SPELLING.get(name.lower(), name) != name for name in names):
        resources = [_respelled(one) if type(one) is dict else one for one in resources]
    return [_to_record(one) if type(one) is dict else _unusual_record(one) for one in resources]


def _unusual_record(resource: Any) -> Any:
    if not isinstance(resource, dict):
        return resource
    # None if the flaw was in a password, which has been dropped.
    flaw = flaw_in(resource)
    record = _to_record(_respelled(resource))
    return rejected_record(record, flaw.reason) if flaw else record


def _respelled(resource: dict[str, Any]) -> dict[str, Any]:
    return {_SPELLING.get(key.lower(), key): value for key, value in resource.items()}


def _to_record(resource: dict[str, Any]) -> dict[str, Any]:
    meta = resource.get("meta")
    if isinstance(meta, dict):
        # An etag, which some servers change although nothing else did.
        meta.pop("version", None)
    if "groups" in resource:
        resource["groups"] = _ids(resource["groups"])
    if resource.get("members") in ("", {}):
        resource["members"] = None
    # Null says no more than leaving them out does.
    flaw = None if resource.get("members") is None else _map_members(resource)
    record = {
        "externalId": resource.pop("id", None),
        "displayName": resource.get("displayName") or _other_name(resource),
        "email": _primary_email(resource.get("emails")),
        "attributes": resource,
    }
    return rejected_record(record, flaw.reason) if flaw else record


def _other_name(resource: dict[str, Any]) -> Any:
    name = lower_keys(resource.get("name"))
    parts = (name.get("givenname"), name.get("familyname"))
    joined = " ".join(part for part in parts if part and isinstance(part, str))
    return name.get("formatted") or joined or resource.get("userName")


def _primary_email(emails: Any) -> Any:
    first = None
    for entry in emails if type(emails) is list else (emails,):
        if not isinstance(entry, dict):
            first = first or entry
            continue
        if "value" not in entry or "primary" not in entry:
            entry = lower_keys(entry)
        value = entry.get("value")
        if value and ((primary := entry.get("primary")) is True or boolean_of(primary)):
            return value
        first = first or value
    return first


def _map_members(resource: dict[str, Any]) -> Flaw | None:
    """Puts ids and types in the place of `members`, or stops at a flaw. They may be `Texts`."""
    listed = resource["members"]
    is_list = isinstance(listed, list)
    ids: list[Any] = []
    by_type: dict[str | None, set[str]] = {USER: set(), GROUP: set(), None: set()}
    lacks_an_id = False
    for references in in_parts(listed if is_list else [listed]):
        if flaw := flaw_in(references):
            return flaw
        found = _ids(references)
        ids += found
        if is_list and len(found) < len(references):
            lacks_an_id |= any(map(_is_somebody_without_id, references))
        _sort_by_type(references, by_type)
    if types := describe_types(by_type[USER], by_type[GROUP], has_others=bool(by_type[None])):
        resource[MEMBER_TYPES] = types
    if lacks_an_id:
        ids.append(Flaw("the upstream lists a member without an id"))
    resource["members"] = ids
    return None


def _is_somebody_without_id(reference: Any) -> bool:
    """A blank entry is some servers' empty list. Any other is somebody who would be dropped."""
    return _id_of(reference) is None and any(lower_keys(reference).values())


def _sort_by_type(references: list[Any], by_type: dict[str | None, set[str]]) -> None:
    names = set().union(*(one for one in references if isinstance(one, dict)))
    if not any(name.lower() in ("type", "$ref") for name in names):
        # Of the members without a type, all that matters is whether there is one.
        by_type[None].update(islice(filter(None, map(usable_id, map(_id_of, references))), 1))
        return
    for reference in references:
        if member_id := usable_id(_id_of(reference)):
            by_type[_type_of(lower_keys(reference))].add(member_id)


def _type_of(reference: dict[str, Any]) -> str | None:
    """By its `type`, else by the endpoint in its `$ref`."""
    stated, address = reference.get("type"), reference.get("$ref")
    endpoints = address.rstrip("/").split("/")[-2:-1] if isinstance(address, str) else []
    for word in (stated, *endpoints):
        if isinstance(word, str) and (found := _TYPES.get(word.strip().lower().rpartition(":")[2])):
            return found
    return None


def _ids(references: Any) -> list[Any]:
    if type(references) is not list:
        references = [references]
    with suppress(KeyError, TypeError):
        ids = [reference["value"] for reference in references]
        if None not in ids:
            return ids
    return [id_ for id_ in map(_id_of, references) if id_ is not None]


def _id_of(reference: Any) -> Any:
    if not isinstance(reference, dict):
        return reference
    if reference.get("value") is not None:
        return reference["value"]
    fields = lower_keys(reference)
    if fields.get("value") is None and isinstance(fields.get("$ref"), str):
        try:
            return unquote(fields["$ref"].rpartition("/")[2], errors="strict")
        except UnicodeDecodeError:
            return Flaw("the address of a member or group is not valid UTF-8")
    return fields.get("value")
