"""What the token's subject may do, worked out from the copy alone."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from syncstead_client.conditions import UNKNOWN, Facts, Undecidable, holds
from syncstead_client.store import Copy, Identity, Store, as_id
from syncstead_client.transport import Json

MEMBERSHIP = "membership"
_ROLE, _ORG_UNITS, _PROFILE, _FLAG = "role", "org_unit_tree", "profile", "feature_flag"
_USUAL_SLUG = "tenant"


@dataclass(frozen=True)
class Decision:
    allowed: bool
    reason: str

    def __bool__(self) -> bool:
        return self.allowed


def access_aggregates(names: Collection[str], slug: str | None) -> dict[str, str]:
    """By resource type, those among `names` that checks and flags read."""
    for telling_type in (MEMBERSHIP, _FLAG):
        slugs = [name.partition(".")[0] for name in names if name.endswith(f".{telling_type}")]
        if slug is None and slugs:
            slug = slugs[0] if len(slugs) == 1 else _USUAL_SLUG
    types = (MEMBERSHIP, _ROLE, _ORG_UNITS, _PROFILE, _FLAG)
    return {kind: f"{slug}.{kind}" for kind in types if f"{slug}.{kind}" in names}


def suspends(membership: Json, subject: str | None) -> bool:
    own = subject is not None and as_id(membership["attributes"].get("userId")) == subject
    return own and _is_live(membership) and _status(membership) == "suspended"


class Access:
    """Reads the copies once, inside the caller's transaction. It never changes after that."""

    def __init__(self, store: Store, identity: Identity, copies: Mapping[str, Copy]) -> None:
        self._store, self._identity, self._copies = store, identity, copies
        memberships = self._live(MEMBERSHIP, "user_id = ?", identity.subject)
        active = [membership for membership in memberships if _status(membership) == "active"]
        role_ids, unit_ids = _listed(active, "roleIds"), _listed(active, "orgUnitIds")
        roles = [
            role for role_id in role_ids for role in self._live(_ROLE, "external_id = ?", role_id)
        ]
        units = {unit["externalId"]: unit["attributes"] for unit in self._live(_ORG_UNITS)}
        profiles = self._profiles()
        self._refusal = self._reason_to_refuse_all(active, profiles)
        self._needs_fresh_copy = any(map(_forbids_offline, filter(_is_live, profiles)))
        self._permissions = _permissions_of(roles)
        self._paths = {
            unit_id: unit["ltreePath"]
            for unit_id, unit in units.items()
            if isinstance(unit.get("ltreePath"), str)
        }
        self._user = {
            "id": identity.subject,
            "role_ids": _among(role_ids, {role["externalId"] for role in roles}),
            "org_unit_ids": _among(unit_ids, units) if _ORG_UNITS in copies else unit_ids,
            "org_unit_paths": [self._paths.get(unit_id, UNKNOWN) for unit_id in unit_ids],
        }
        flags = sorted(self._live(_FLAG), key=_updated_at)
        self.flags = {as_id(f["attributes"].get("flag")): f["attributes"] for f in flags}

    def decide(
        self, resource: str, action: str, attributes: Mapping[str, Any], now: float, fresh: bool
    ) -> Decision:
        if self._refusal:
            return Decision(False, self._refusal)
        if self._needs_fresh_copy and not fresh:
            return Decision(False, "The copy is no longer fresh, and offlineEnabled is false.")
        context = {
            "tenant_id": self._identity.tenant_id,
            "user": self._user,
            "time": f"{datetime.fromtimestamp(now, UTC):%Y-%m-%dT%H:%M:%SZ}",
        }
        facts = Facts({"ctx": context, "resource": attributes}, self._paths)
        reason = "No live role of the subject has this permission."
        for role_id, condition in self._permissions.get((resource, action), ()):
            try:
                if condition is None or holds(condition, facts):
                    return Decision(True, f"The role {role_id} allows it.")
                reason = f"The condition in the role {role_id} does not hold."
            except Undecidable as doubt:
                reason = f"The condition in the role {role_id} cannot be decided: {doubt}."
        return Decision(False, reason)

    def _reason_to_refuse_all(self, active: list[Json], profiles: list[Json]) -> str | None:
        if self._identity.subject is None:
            return "The token has no subject."
        if not all(copy.served for copy in self._copies.values()):
            return "The first pull has not finished."
        if not active:
            return "The subject has no live, active membership."
        if profiles and not any(map(_is_live, profiles)):
            return "The profile is stale."
        return None

    def _profiles(self) -> list[Json]:
        """The subject's own, or else the workspace's, which names no user."""
        if _PROFILE in self._copies and self._copies[_PROFILE].owner_attribute:
            return self._read(_PROFILE)
        subject = self._identity.subject
        return (
            self._read(_PROFILE, "user_id = ?", subject)
            or self._read(_PROFILE, "external_id = ? AND user_id IS NULL", subject)
            or self._read(_PROFILE, "user_id IS NULL")
        )

    def _live(self, kind: str, condition: str = "1", *parameters: object) -> list[Json]:
        return self._read(kind, f"NOT stale AND {condition}", *parameters)

    def _read(self, kind: str, condition: str = "1", *parameters: object) -> list[Json]:
        copy = self._copies.get(kind)
        return self._store.entities(copy.aggregate, condition, *parameters) if copy else []


def _is_live(entity: Json) -> bool:
    return entity["staleSince"] is None


def _updated_at(entity: Json) -> datetime:
    return datetime.fromisoformat(entity["updatedAt"])


def _status(membership: Json) -> str:
    return str(membership["attributes"].get("status")).lower()


def _forbids_offline(profile: Json) -> bool:
    """A value that is neither true nor absent, such as the text "false", forbids it too."""
    settings = profile["attributes"].get("settings")
    return isinstance(settings, dict) and settings.get("offlineEnabled", True) is not True


def _items(entity: Json, attribute: str) -> list[Any]:
    value = entity["attributes"].get(attribute)
    return value if isinstance(value, list) else []


def _listed(memberships: list[Json], attribute: str) -> list[str]:
    ids = (as_id(item) for membership in memberships for item in _items(membership, attribute))
    return list(dict.fromkeys(filter(None, ids)))


def _among(ids: list[str], live: Collection[str]) -> list[object]:
    return [item if item in live else UNKNOWN for item in ids]


def _permissions_of(roles: list[Json]) -> dict[tuple[str, str], list[tuple[str, Any]]]:
    """By resource and action: each role that grants it, with its condition."""
    granted: dict[tuple[str, str], list[tuple[str, Any]]] = {}
    for role in roles:
        for permission in _items(role, "permissions"):
            match permission:
                case {"resource": str(resource), "action": str(action)}:
                    grant = (role["externalId"], permission.get("condition"))
                    granted.setdefault((resource, action), []).append(grant)
    return granted
