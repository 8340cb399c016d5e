"""The kinds of alert."""

from collections.abc import Sequence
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
    "sync.warning",
    "subscription.failing",
]

EVENTS: dict[str, str] = {
    "sync.failed": "A sync or a job has failed for good",
    "sync.recovered": "A collection is in sync again",
    "freshness.warning": "Freshness reaches warning",
    "freshness.outdated": "Freshness reaches outdated",
    "freshness.critical": "Freshness reaches critical",
    "removals.held": "Removals or changes are held for a person",
    "push.silent": "A push connector has gone silent",
    "sync.warning": "A sync leaves something in doubt",
    "subscription.failing": "A subscription keeps failing, has stopped, or may have missed changes",
}
# Whoever asked for all of the first seven asked for everything.
_FIRST_SEVEN = frozenset(list(EVENTS)[:7])

# Sent on request, to any destination.
TEST = "alert.test"


@dataclass(frozen=True)
class Alert:
    event: str
    message: str
    data: dict[str, Any]


def events_heard(chosen: Sequence[str]) -> list[str]:
    return list(EVENTS if _FIRST_SEVEN.issubset(chosen) else chosen)
