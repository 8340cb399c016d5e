"""The options of the Directory's lists, each a value and its words."""

from collections.abc import Sequence

from app.dashboard.formatting import type_choices
from app.mirror.models import Collection

Options = list[tuple[str, str]]

_FIXED: dict[str, Options] = {
    "active": [("", "Any"), ("true", "Not inactive"), ("false", "Inactive only")],
    "stale": [("", "Live only"), ("any", "Live and stale"), ("true", "Stale only")],
    "match": [("", "Meets all conditions"), ("any", "Meets any condition")],
    "sort": [
        ("", "Best match, then name"),
        ("displayName", "Name, A to Z"),
        ("-displayName", "Name, Z to A"),
        ("-updatedAt", "Latest change first"),
        ("updatedAt", "Oldest change first"),
        ("externalId", "External id, rising"),
        ("-externalId", "External id, falling"),
    ],
}


def choices_for(
    collections: Sequence[Collection], connectors: dict[str, str], given: dict[str, str]
) -> dict[str, Options]:
    """A value that only the address has is added, so that the form shows what was asked."""
    choices = _FIXED | {
        "connector": [("", "All connectors"), *connectors.items()],
        "type": type_choices(collections),
    }
    return {
        name: options if given.get(name, "") in dict(options) else [*options, (given[name],) * 2]
        for name, options in choices.items()
    }
