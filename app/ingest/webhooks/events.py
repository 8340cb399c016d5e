"""The body of a webhook."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, ConfigDict, Field, SkipValidation, field_validator

from app.core.errors import Invalid
from app.core.validation import Schema, validate
from app.records.json_salvage import has_lost_a_name
from app.records.record import RESOURCE_TYPE_PATTERN, BadRecord, clean_external_id

RECORD_FIELDS = ("displayName", "email", "attributes")

_EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
_ENVELOPE = ("action", "resourceType", "resourceId", "occurredAt")


class Event(Schema):
    model_config = ConfigDict(extra="ignore")

    action: Literal["created", "updated", "deleted"]
    resource_type: Annotated[str, Field(pattern=f"^{RESOURCE_TYPE_PATTERN}$")]
    resource_id: str = Field(description="The record's external id.")
    data: SkipValidation[dict[str, Any] | None] = Field(
        None, description="Any of `displayName`, `email` and `attributes`."
    )
    occurred_at: AwareDatetime | None = None

    @field_validator("resource_id", mode="before")
    @classmethod
    def _usable_id(cls, value: Any) -> str:
        return clean_external_id(value)

    def observed_at(self, arrived_at: datetime) -> datetime:
        return max(_EARLIEST, min(self.occurred_at or arrived_at, arrived_at))


def read_event(document: Any) -> Event | None:
    """None for a signal, which names no resource type."""
    if not isinstance(document, dict):
        raise Invalid.field("body", "must be an object")
    if document.get("resourceType") is None:
        return None
    # The data is left out of this: a record may hold text that is mended, not refused.
    event = validate(Event, {name: document[name] for name in _ENVELOPE if name in document})
    if event.action != "deleted" and document.get("data") is not None:
        event.data = _checked_data(document["data"], event.resource_id)
    return event


def _checked_data(data: Any, resource_id: str) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise Invalid.field("data", "must be an object")
    # The shaper would not see it: the stored value would fill in for the field that was lost.
    if has_lost_a_name(data):
        raise Invalid.field("data", "the name of a field cannot be read")
    try:
        agrees = clean_external_id(data.get("externalId") or resource_id) == resource_id
    except BadRecord:
        agrees = False
    if not agrees:
        raise Invalid.field("data.externalId", "must be the same as resourceId, or left out")
    return data
