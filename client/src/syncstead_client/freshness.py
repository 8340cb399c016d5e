"""How far a copy can be trusted: the worse of the server's word and the time since it was heard."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from syncstead_client.store import Copy, Store

# From best to worst.
LEVELS = ("fresh", "warning", "outdated", "critical", "never")
FRESH, *_, CRITICAL, NEVER = LEVELS

_THRESHOLD_SECONDS = (15 * 60, 60 * 60, 24 * 60 * 60)
_CLOCK_SLACK_SECONDS = 60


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
    # An aggregate that has had no record yet, such as flags that nobody uses, ages nothing.
    server = _worst([copy.server_level for copy in copies if not _is_unused(store, copy)])
    return Freshness(_worst([own, server]), server, own, datetime.fromtimestamp(min(times), UTC))


def _level_after(seconds: float) -> str:
    # Setting the clock back must not make an old copy fresh.
    if seconds < -_CLOCK_SLACK_SECONDS:
        return CRITICAL
    return LEVELS[sum(seconds > threshold for threshold in _THRESHOLD_SECONDS)]


def _is_unused(store: Store, copy: Copy) -> bool:
    query = "SELECT 1 FROM record WHERE copy = ? LIMIT 1"
    return copy.server_level == NEVER and not store.rows(query, copy.id)


def _worst(levels: Sequence[str | None]) -> str:
    known = (level if level in LEVELS else CRITICAL for level in levels)
    return max(known, key=LEVELS.index, default=NEVER)
