"""A feed token's grants as a person types them, on the command line or in a form."""

from collections.abc import Sequence
from typing import Any

from app.core.errors import Invalid


def read_grants(aggregates: Sequence[str], except_status: Sequence[str]) -> list[dict[str, Any]]:
    """From `NAME[:OWNER_ATTRIBUTE]` and `NAME:STATUS`, to what the API takes."""
    # A colon with nothing after it is passed on to be refused, rather than granting every record.
    grants: list[dict[str, Any]] = [
        {"name": name, "ownerAttribute": owner if colon else None}
        for name, colon, owner in (text.partition(":") for text in aggregates)
    ]
    by_name = {grant["name"]: grant for grant in grants}
    for text in except_status:
        name, colon, status = text.partition(":")
        if not colon or name not in by_name:
            problem = f'"{text}" must be one of the token\'s aggregates, a colon and a status'
            raise Invalid.field("exceptStatus", problem)
        by_name[name].setdefault("exceptStatus", []).append(status)
    return grants
