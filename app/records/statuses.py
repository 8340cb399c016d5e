"""The attribute `status`, by which a feed token can be kept from some records."""

from string import whitespace
from typing import Any

from app.records.letter_case import lower_cases

STATUS = "status"
# What may surround a status without being part of it.
PADDING = whitespace


def plain_status(value: Any) -> str | None:
    """The same for all spellings of a status. Only a text is one."""
    return value.strip(PADDING).translate(lower_cases()) if isinstance(value, str) else None
