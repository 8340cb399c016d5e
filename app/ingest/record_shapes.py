"""How the OpenAPI document describes what a source sends.

Nothing is validated against these: the shaper judges each record, so that a bad one fails alone.
"""

from typing import Any

from pydantic import ConfigDict, Field

from app.core.validation import Schema

_ID = "Unique within its type, and never changing. Up to 1,000 bytes; a number becomes its digits."
_ATTRIBUTES = (
    "Everything else that is to be kept, as any JSON. A group's or a role's `members`, and a "
    "user's `groups`, are lists of external ids. Send no password."
)


class _Shape(Schema):
    model_config = ConfigDict(extra="allow")


class PushedRecord(_Shape):
    """It replaces the whole stored record. Other fields than these are not stored."""

    external_id: str | int = Field(description=_ID, examples=["u-1"])
    display_name: str | None = Field(
        None, description="Without one, the email or else the id.", examples=["Ada Example"]
    )
    email: str | None = Field(None, examples=["ada@example.com"])
    attributes: dict[str, Any] | None = Field(
        None, description=_ATTRIBUTES, examples=[{"department": "Research"}]
    )


class PushedProduct(_Shape):
    """A flat object. All fields but its id and its name are attributes."""

    id: str | int | None = Field(
        None, description=f"Required, here or as `externalId` or `external_id`. {_ID}"
    )
    title: str | None = Field(None, description="Its name. Or `displayName`, or `name`.")


class WebhookRecord(_Shape):
    """A field that is left out keeps its stored value."""

    external_id: str | int | None = Field(None, description="If given, the same as `resourceId`.")
    display_name: str | None = Field(None, examples=["Ada Example"])
    email: str | None = Field(None, examples=["ada@example.com"])
    attributes: dict[str, Any] | None = Field(
        None,
        description=f"{_ATTRIBUTES} They replace all the stored ones.",
        examples=[{"department": "Research"}],
    )
