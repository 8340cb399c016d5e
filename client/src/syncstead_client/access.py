"""What a subject may do. A replica runs this on its copy, and the server on its mirror.

The browser's access.js is a translation. tests/policy/cases.json holds all three to one answer.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Protocol

from syncstead_client.conditions import UNKNOWN, Facts, Undecidable, holds
from syncstead_client.entities import (
    as_id,
    has_denying_status,
    is_active,
    is_live,
    list_in,
    updated_at,
    user_id_of,
)
from syncstead_client.errors import CAUSES
from syncstead_client.transport import Json

MEMBERSHIP, ROLE, ORG_UNITS, PROFILE = "membership", "role", "org_unit_tree", "profile"
# What a check reads, beginning with those that can end all access.
DECISIVE_TYPES = (MEMBERSHIP, PROFILE, ROLE, ORG_UNITS)
FLAG = "feature_flag"
_USUAL_SLUG = "tenant"
# The settings whose meaning is known, each with the value that allows less.
_FORBIDDING = {"offlineEnabled": False, "aiTutorEnabled": False, "mfaRequired": True}
_DEFAULT_GATES = {"offlineEnabled": True, "aiTutorEnabled": False, "mfaRequired": False}


@dataclass(frozen=True)
class Decision:
    allowed: bool
    reason: str

    def __bool__(self) -> bool:
        return self.allowed


class Records(Protocol):
    """What a token sees of one connector at one moment: live and stale, by external id."""

    def follows(self, kind: str) -> bool: ...

    def with_ids(self, kind: str, external_ids: Sequence[str]) -> list[Json]: ...

    def of_user(self, kind: str, user_id: str | None) -> list[Json]:
        """By their `userId`. None finds those that have none."""

    def owned(self, kind: str) -> list[Json] | None:
        """All of them, if an owner attribute narrows them to the subject's. Otherwise None."""


def access_aggregates(names: Collection[str], slug: str | None) -> dict[str, str]:
    """By resource type, those among `names` that checks and flags read."""
    for telling_type in (MEMBERSHIP, FLAG):
        slugs = [name.partition(".")[0] for name in names if name.endswith(f".{telling_type}")]
        if slug is None and slugs:
            slug = slugs[0] if len(slugs) == 1 else _USUAL_SLUG
    types = (*DECISIVE_TYPES, FLAG)
    return {kind: f"{slug}.{kind}" for kind in types if f"{slug}.{kind}" in names}


def suspends(membership: Json, subject: str | None) -> bool:
    own = subject is not None and user_id_of(membership) == subject
    return own and is_live(membership) and has_denying_status(membership, "suspended")


class Profile:
    """The subject's own profile records, or else the workspace's, which name no user."""

    def __init__(self, records: Records, subject: str | None) -> None:
        found = [] if subject is None else _profiles_of(records, subject)
        live = sorted(filter(is_live, found), key=updated_at)
        self.exists = bool(found)
        self.is_stale = bool(found) and not live
        self.is_suspended = any(has_denying_status(one, "suspended", "closed") for one in live)
        self.settings = _settings_of(live)

    @property
    def refusal(self) -> str | None:
        if self.is_suspended:
            return f"{CAUSES['profile_suspended']}."
        return "The profile is stale." if self.is_stale else None

    def gates(self, signed: Mapping[str, bool]) -> dict[str, bool]:
        """A licence's settings, less what this profile is known to forbid by now."""
        current = _DEFAULT_GATES | self.settings if self.exists else {}
        forbidden = {name: no for name, no in _FORBIDDING.items() if current.get(name) is no}
        return {**_DEFAULT_GATES, **signed, **forbidden}


class Access:
    """Use it only while its records stay as they were."""

    def __init__(self, records: Records, tenant_id: str, subject: str | None) -> None:
        memberships = [] if subject is None else records.of_user(MEMBERSHIP, subject)
        active = list(filter(is_active, memberships))
        role_ids, unit_ids = _listed(active, "roleIds"), _listed(active, "orgUnitIds")
        live_roles, units = _live(records, ROLE, role_ids), _live(records, ORG_UNITS, unit_ids)
        roles = [live_roles[role_id] for role_id in role_ids if role_id in live_roles]
        self.profile = Profile(records, subject)
        # Why every check is denied, if it is.
        self.refusal = _refusal(subject, memberships, active, self.profile)
        self.needs_fresh_copy = not self.profile.settings.get("offlineEnabled", True)
        self._tenant_id = tenant_id
        self._permissions = _permissions_of(roles)
        self._hides_permissions = any(role.get("withheld") for role in roles)
        self._paths = _Paths(records, _paths_of(units))
        self._user = {
            "id": subject,
            "role_ids": _among(role_ids, live_roles),
            "org_unit_ids": _among(unit_ids, units) if records.follows(ORG_UNITS) else unit_ids,
            "org_unit_paths": [self._paths.get(unit_id, UNKNOWN) for unit_id in unit_ids],
        }

    def decide(
        self, resource: str, action: str, attributes: Mapping[str, Any], now: float, fresh: bool
    ) -> Decision:
        if self.refusal:
            return Decision(False, self.refusal)
        if self.needs_fresh_copy and not fresh:
            return Decision(False, "The copy is no longer fresh, and offlineEnabled is false.")
        context = {
            "tenant_id": self._tenant_id,
            "user": self._user,
            "time": f"{datetime.fromtimestamp(now, UTC):%Y-%m-%dT%H:%M:%SZ}",
        }
        facts = Facts({"ctx": context, "resource": attributes}, self._paths)
        reason = "No live role of the subject has this permission."
        if self._hides_permissions:
            reason = "The token's fields leave out attributes.permissions."
        for role_id, condition in self._permissions.get((resource, action), ()):
            try:
                if condition is None or holds(condition, facts):
                    return Decision(True, f"The role {role_id} allows it.")
                reason = f"The condition in the role {role_id} does not hold."
            except Undecidable as doubt:
                reason = f"The condition in the role {role_id} cannot be decided: {doubt}."
        return Decision(False, reason)


class _Paths(dict[str, str]):
    """Holds those of the subject's org units, and looks up any other that a condition names."""

    def __init__(self, records: Records, own: Mapping[str, str]) -> None:
        super().__init__(own)
        self._records = records

    def __missing__(self, unit_id: str) -> str:
        return _paths_of(_live(self._records, ORG_UNITS, [unit_id]))[unit_id]


def _refusal(
    subject: str | None, memberships: list[Json], active: list[Json], profile: Profile
) -> str | None:
    if subject is None:
        return "The token has no subject."
    if any(suspends(membership, subject) for membership in memberships):
        return f"{CAUSES['membership_suspended']}."
    if not active and not profile.is_suspended:
        return "The subject has no live, active membership."
    return profile.refusal


def _profiles_of(records: Records, subject: str) -> list[Json]:
    if (owned := records.owned(PROFILE)) is not None:
        return owned
    return (
        records.of_user(PROFILE, subject)
        or [one for one in records.with_ids(PROFILE, [subject]) if user_id_of(one) is None]
        or records.of_user(PROFILE, None)
    )


def _settings_of(profiles: list[Json]) -> dict[str, bool]:
    """The booleans, of which the latest counts.

    A known setting forbids if any profile says so, or gives it a value such as the text "false".
    """
    every = [one["attributes"].get("settings") for one in profiles]
    pairs = [pair for given in every if isinstance(given, dict) for pair in given.items()]
    settings = {name: value for name, value in pairs if isinstance(value, bool)}
    for name, value in pairs:
        forbidding = _FORBIDDING.get(name)
        if forbidding is not None and (value is forbidding or not isinstance(value, bool)):
            settings[name] = forbidding
    return settings


def _live(records: Records, kind: str, external_ids: Sequence[str]) -> dict[str, Json]:
    found = records.with_ids(kind, external_ids) if external_ids else []
    return {entity["externalId"]: entity for entity in found if is_live(entity)}


def _paths_of(units: Mapping[str, Json]) -> dict[str, str]:
    paths = {unit_id: unit["attributes"].get("ltreePath") for unit_id, unit in units.items()}
    return {unit_id: path for unit_id, path in paths.items() if isinstance(path, str)}


def _listed(memberships: list[Json], attribute: str) -> list[str]:
    ids = (as_id(item) for membership in memberships for item in list_in(membership, attribute))
    return list(dict.fromkeys(filter(None, ids)))


def _among(ids: list[str], live: Collection[str]) -> list[object]:
    return [item if item in live else UNKNOWN for item in ids]


def _permissions_of(roles: list[Json]) -> dict[tuple[str, str], list[tuple[str, Any]]]:
    """By resource and action: each role that grants it, with its condition."""
    granted: dict[tuple[str, str], list[tuple[str, Any]]] = {}
    for role in roles:
        for permission in list_in(role, "permissions"):
            match permission:
                case {"resource": str(resource), "action": str(action)}:
                    grant = (role["externalId"], permission.get("condition"))
                    granted.setdefault((resource, action), []).append(grant)
    return granted
