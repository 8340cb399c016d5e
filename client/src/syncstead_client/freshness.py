"""How far a copy can be trusted: the worse of the server's word and the time since it was heard."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeVar

from syncstead_client.store import Copy, Store

# From best to worst.
LEVELS = ("fresh", "warning", "outdated", "critical", "never")
FRESH, *_, CRITICAL, NEVER = LEVELS

_THRESHOLD_SECONDS = (15 * 60, 60 * 60, 24 * 60 * 60)
_CLOCK_SLACK_SECONDS = 60

_T = TypeVar("_T")


@dataclass(frozen=True)
class Freshness:
    # The worse of the next two.
    level: str
    # How the mirror stood against its upstream, at the last pull.
    server_level: str
    # By the time since the last pull.
    own_level: str
    last_pull_at: datetime | None


def freshness_of(store: Store, copies: Sequence[Copy], now: float) -> Freshness:
    """Of the worst among these copies."""
    times = [copy.pulled_at for copy in copies if copy.pulled_at is not None]
    if not copies or len(times) < len(copies):
        return Freshness(NEVER, NEVER, NEVER, None)
    own = _worst([_level_after(now - pulled_at) for pulled_at in times])
    server = mirror_level({copy: copy.server_level for copy in copies}, store.has_records)
    return Freshness(_worst([own, server]), server, own, datetime.fromtimestamp(min(times), UTC))


def mirror_level(levels: Mapping[_T, str | None], has_records: Callable[[_T], bool]) -> str:
    """The worst. An aggregate that has had no record yet, such as unused flags, ages nothing."""
    return _worst([level for of, level in levels.items() if level != NEVER or has_records(of)])


def _level_after(seconds: float) -> str:
    # Setting the clock back must not make an old copy fresh.
    if seconds < -_CLOCK_SLACK_SECONDS:
        return CRITICAL
    return LEVELS[sum(seconds > threshold for threshold in _THRESHOLD_SECONDS)]


def _worst(levels: Sequence[str | None]) -> str:
    known = (level if level in LEVELS else CRITICAL for level in levels)
    return max(known, key=LEVELS.index, default=NEVER)
