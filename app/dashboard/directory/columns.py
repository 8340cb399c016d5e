"""The Directory's columns: their headings, their cells, and the API's fields that they show."""

from collections.abc import Sequence
from typing import Any

from orjson import Fragment

from app.core import json_codec
from app.dashboard.formatting import json_text
from app.records.fields import field_name, parse_field, value_at

NAME, MANAGER, CONNECTOR, STATE = "displayName", "manager", "connector", "state"
DEFAULT_COLUMNS = ("email", "profile.department", MANAGER, CONNECTOR, STATE)

_LABELS = {
    NAME: "Name",
    "email": "Email",
    "externalId": "External id",
    "resourceType": "Type",
    CONNECTOR: "Connector",
    STATE: "State",
    MANAGER: "Manager",
    "createdAt": "First seen",
    "updatedAt": "Last changed",
    "staleSince": "Stale since",
    "profile.active": "Active",
    "profile.userName": "User name",
    "profile.givenName": "Given name",
    "profile.familyName": "Family name",
    "profile.emails": "Addresses",
    "profile.title": "Title",
    "profile.department": "Department",
    "profile.employeeNumber": "Employee number",
    "profile.managerId": "Manager's external id",
    "profile.description": "Description",
}
# The columns that are no field themselves.
_FIELDS_BEHIND = {
    MANAGER: ("profile.managerId",),
    CONNECTOR: ("connectorId",),
    STATE: ("profile.active", "staleSince"),
}
# More than a cell has room for.
_MOST_IN_A_CELL = 100


def label_of(name: str) -> str:
    if name in _LABELS:
        return _LABELS[name]
    try:
        top, *within = parse_field(name)
    except ValueError:
        return name
    # A SCIM extension's URN would push all that tells its attributes apart out of sight.
    short = [step.rpartition(":")[2] if step.startswith("urn:") else step for step in within]
    return ".".join(short) or top


def api_parameters(columns: Sequence[str]) -> dict[str, str]:
    """Raises ValueError for a column that is no field."""
    fields = [NAME]
    for column in columns:
        fields += _FIELDS_BEHIND.get(column) or [field_name(parse_field(column))]
    expanding = {"expand": MANAGER} if MANAGER in columns else {}
    return {"fields": ",".join(dict.fromkeys(fields)), **expanding}


def cell_text(document: dict[str, Any], column: str) -> str:
    """Of a presented resource. A list reads `a; b`, as in an export."""
    found = value_at(document, parse_field(column))
    if isinstance(found, Fragment):
        found = json_codec.loads(json_codec.dumps(found))
    values = found[:_MOST_IN_A_CELL] if isinstance(found, list) else [found]
    texts = (v if isinstance(v, str) else json_text(v, None) for v in values if v is not None)
    return "; ".join(texts)
