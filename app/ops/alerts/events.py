"""The kinds of alert."""

from dataclasses import dataclass
from typing import Any, Literal

EventName = Literal[
    "sync.failed",
    "sync.recovered",
    "freshness.warning",
    "freshness.outdated",
    "freshness.critical",
    "removals.held",
    "push.silent",
]

EVENTS: dict[str, str] = {
    "sync.failed": "A sync has failed for good",
    "sync.recovered": "A collection is in sync again",
    "freshness.warning": "Freshness reaches warning",
    "freshness.outdated": "Freshness reaches outdated",
    "freshness.critical": "Freshness reaches critical",
    "removals.held": "Removals are held for a person",
    "push.silent": "A push connector has gone silent",
}

# Sent on request, to any destination.
TEST = "alert.test"


@dataclass(frozen=True)
class Alert:
    event: str
    message: str
    data: dict[str, Any]
