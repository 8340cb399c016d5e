"""The demo clinic's settings, wards, roles, staff and flags, as a source would push them."""

from typing import Any

from syncstead_client.access import FLAG, MEMBERSHIP, ORG_UNITS, PROFILE, ROLE

Record = dict[str, Any]

_OWN_WARD = {"under": [{"var": "resource.ward"}, {"var": "ctx.user.org_unit_paths"}]}
_OWN_PATIENT = {"==": [{"var": "resource.doctor"}, {"var": "ctx.user.id"}]}


def _record(external_id: str, name: str, **attributes: Any) -> Record:
    return {"externalId": external_id, "displayName": name, "attributes": attributes}


def _may(action: str, resource: str, condition: Record | None = None) -> Record:
    permission: Record = {"resource": resource, "action": action}
    return permission | {"condition": condition} if condition else permission


def _member(name: str, role: str, unit: str, status: str = "active") -> Record:
    user_id = name.split()[0].lower()
    return _record(
        f"m-{user_id}", name, userId=user_id, status=status, roleIds=[role], orgUnitIds=[unit]
    )


RECORDS: dict[str, list[Record]] = {
    PROFILE: [
        _record(
            "clinic",
            "Demo clinic",
            settings={"offlineEnabled": True, "aiTutorEnabled": True, "mfaRequired": False},
        )
    ],
    ORG_UNITS: [
        _record("clinic", "Whole clinic", ltreePath="clinic"),
        _record("north", "North ward", ltreePath="clinic.north"),
        _record("south", "South ward", ltreePath="clinic.south"),
        _record("reception", "Reception", ltreePath="clinic.reception"),
    ],
    ROLE: [
        _record(
            "nurse", "Nurse", permissions=[_may("read", "chart"), _may("edit", "chart", _OWN_WARD)]
        ),
        _record(
            "doctor",
            "Doctor",
            permissions=[
                _may("read", "chart"),
                _may("edit", "chart", _OWN_WARD),
                _may("sign", "prescription", _OWN_PATIENT),
            ],
        ),
        _record("receptionist", "Receptionist", permissions=[_may("book", "appointment")]),
        _record(
            "manager",
            "Manager",
            permissions=[_may("read", "rota"), _may("edit", "rota", _OWN_WARD)],
        ),
    ],
    MEMBERSHIP: [
        _member("Ada Example", "nurse", "north"),
        _member("Ben Sample", "doctor", "south"),
        _member("Cleo Placeholder", "receptionist", "reception"),
        _member("Dev Madeup", "manager", "clinic"),
        _member("Eve Pretend", "nurse", "south", "invited"),
        _member("Finn Fictional", "doctor", "north", "suspended"),
    ],
    FLAG: [
        _record("dictation", "Dictation", flag="dictation", value=True),
        _record("video-visits", "Video visits", flag="video_visits", value=False),
    ],
}
