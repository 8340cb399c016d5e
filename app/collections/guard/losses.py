"""What a record would lose by replacing a resource, and what of it may apply while that is held."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any, Literal, get_args
from uuid import UUID

from app.mirror.read.groups.memberships import groups_ignoring_claims
from app.mirror.write.held_changes import Aside
from app.mirror.write.stored import Stored
from app.records.member_types import MEMBER_TYPES
from app.records.record import ID_SET_ATTRIBUTE, USER, Record, listed_ids
from app.records.shaper import Shaper

Kind = Literal["deactivated", "emptied", "blanked"]
# The gravest first.
KINDS: tuple[Kind, ...] = get_args(Kind)
DEACTIVATED, EMPTIED, BLANKED = KINDS


def find_losses(
    shaper: Shaper, connector_id: UUID, pairs: Sequence[tuple[Stored, Record]]
) -> list[Aside]:
    """The records that would lose something. A stale resource has nothing left to lose."""
    id_set = ID_SET_ATTRIBUTE.get(shaper.resource_type, "")
    live = [(old, new) for old, new in pairs if old.stale_since is None]
    no_longer_listed = [
        listed_ids(old.attributes, id_set) - listed_ids(new.membership_attributes, id_set)
        if id_set
        else set()
        for old, new in live
    ]
    claimed = set[str]().union(*no_longer_listed) if shaper.resource_type == USER else set()
    ignored = groups_ignoring_claims(connector_id, claimed) if claimed else set()
    found = []
    for (old, new), ids in zip(live, no_longer_listed, strict=True):
        before, after = _profile_of(old, shaper), new.profile.fields
        is_deactivated = after.get("active") is False and before.get("active") is not False
        revoked = len(ids - ignored)
        shrinks = bool(revoked and listed_ids(new.membership_attributes, id_set))
        amounts = {
            DEACTIVATED: int(is_deactivated and shaper.resource_type == USER),
            EMPTIED: 0 if shrinks else revoked,
            BLANKED: int(_is_blanked(old, before, new)),
        }
        if losses := {str(kind): amount for kind, amount in amounts.items() if amount}:
            found.append(Aside(new, losses, shrinks))
    return found


def meanwhile(
    shaper: Shaper, old: Stored, new: Record, losses: Collection[str], held: Collection[str]
) -> Record:
    """What is written while the `held` kinds wait: whatever else of `new` takes access away."""
    applying = set(losses) - set(held)
    stored, arrived = old.as_json(), new.as_json()
    before, after = _profile_of(old, shaper), new.profile.fields
    active = (before if DEACTIVATED in held else after).get("active")
    if BLANKED in applying:
        fields = _with_status(shaper, arrived, stored, active)
    elif DEACTIVATED in applying:
        fields = _with_status(shaper, stored, arrived, active)
    else:
        fields, active = stored, before.get("active")
    if id_set := ID_SET_ATTRIBUTE.get(shaper.resource_type):
        for name in (id_set, MEMBER_TYPES):
            fields = _with_attribute(fields, stored if EMPTIED in held else arrived, name)
    record = shaper.shape_one(fields)
    # After a change of mapping, the same attributes no longer give the profile that is to stay.
    if "active" in before:
        record.profile.fields["active"] = active
    if BLANKED in held and before.get("emails"):
        record.profile.fields["emails"] = before["emails"]
    return record


def _with_status(
    shaper: Shaper, fields: dict[str, Any], donor: dict[str, Any], active: bool | None
) -> dict[str, Any]:
    """Takes from `donor` the one attribute that gives that status; if none does, all of them.

    Which one it is depends on the upstream and the mapping, so each that differs is tried.
    """
    own, others = fields["attributes"], donor["attributes"]
    differing = sorted(name for name in own | others if own.get(name) != others.get(name))
    for candidate in chain([fields], (_with_attribute(fields, donor, n) for n in differing)):
        if shaper.shape_one(candidate).profile.fields.get("active") is active:
            return candidate
    return fields | {"attributes": others}


def _with_attribute(fields: dict[str, Any], donor: dict[str, Any], name: str) -> dict[str, Any]:
    attributes = {key: value for key, value in fields["attributes"].items() if key != name}
    if name in donor["attributes"]:
        attributes[name] = donor["attributes"][name]
    return fields | {"attributes": attributes}


def _profile_of(old: Stored, shaper: Shaper) -> Mapping[str, Any]:
    if old.profile is not None:
        return old.profile
    return shaper.shape_one(old.as_json()).profile.fields


def _is_blanked(old: Stored, before: Mapping[str, Any], new: Record) -> bool:
    after, is_renamed = new.profile.fields, old.display_name != new.display_name
    return bool(
        (old.email and not new.email)
        or (before.get("emails") and not after.get("emails"))
        or (type(before.get("active")) is bool and after.get("active") is None)
        or (is_renamed and _has_a_name(old, before) and not _has_a_name(new, after))
    )


def _has_a_name(one: Stored | Record, profile: Mapping[str, Any]) -> bool:
    """A record without a name is shown by its address, its user name or its id."""
    stand_ins = (one.email, profile.get("userName"), one.external_id)
    return one.display_name not in stand_ins and not one.display_name.isspace()
