"""A request's body that carries records, of which a bad one must not spoil the rest."""

from typing import Any

from app.core.errors import Unreadable
from app.records import json_salvage


def parse_envelope(body: bytes) -> Any:
    """A value that cannot be read is a `Flaw`, which validation or the shaper refuses by name."""
    try:
        document = json_salvage.loads(body)
    except ValueError as problem:
        raise Unreadable(f"The body is not valid JSON: {problem}") from None
    # The field might have been any, such as the one that says when an event occurred.
    if json_salvage.has_lost_a_name(document):
        raise Unreadable("The body is not valid JSON: the name of a field cannot be read.")
    return document
