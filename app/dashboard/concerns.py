"""What needs a person, worked out from how the collections stand. The worst comes first."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from uuid import UUID

from app.core.clock import now
from app.core.jobs import SYNCS
from app.ops.liveness import SCHEDULER
from app.sync.freshness import LEVELS
from app.sync.models import ERROR, RUNNING, Run
from app.sync.status import CollectionStatus
from app.upstreams.errors import CredentialsRefused

_WORST_FIRST = (
    "critical",
    "credentials",
    "failed",
    "job",
    "held",
    "outdated",
    "warning",
    "capped",
)
_LATE = LEVELS[1:]
# Each collection gets a notice of its own for these.
_APART = ("job", "held", "capped")

_BUSY_POLL_SECONDS = 2
_IDLE_POLL_SECONDS = 30
# A run that has waited longer than this is not about to start.
_PROMPT_START = timedelta(minutes=2)


@dataclass
class Concern:
    """One notice. Collections of a connector that are in the same trouble share it."""

    kind: str
    cause: str
    statuses: list[CollectionStatus] = field(default_factory=list)


def concerns_of(statuses: Iterable[CollectionStatus], missing: Sequence[str]) -> list[Concern]:
    """`missing` are the roles that no live process has."""
    found: dict[tuple[UUID, str, str | None], Concern] = {}
    for status in statuses:
        for kind in troubles(status):
            cause = _why_late(status, missing) if kind in _LATE else ""
            apart = status.collection.resource_type if kind in _APART else cause
            key = (status.collection.connector_id, kind, _error(status, kind) or apart)
            found.setdefault(key, Concern(kind, cause)).statuses.append(status)
    return sorted(found.values(), key=lambda concern: _WORST_FIRST.index(concern.kind))


def troubles(status: CollectionStatus) -> Iterator[str]:
    late = status.freshness.level in _LATE
    if late:
        yield status.freshness.level
    if status.held_removals:
        yield "held"
    if failure := _failure(status):
        if failure.error_code == CredentialsRefused.code:
            yield "credentials"
        elif not late:
            yield "failed"
    if status.failed_job:
        yield "job"
    if _is_capped(status):
        yield "capped"


def trouble_first(statuses: Iterable[CollectionStatus]) -> list[CollectionStatus]:
    def rank(status: CollectionStatus) -> int:
        return min(map(_WORST_FIRST.index, troubles(status)), default=len(_WORST_FIRST))

    return sorted(statuses, key=rank)


def needs_attention(status: CollectionStatus) -> bool:
    """A limit that someone set on purpose is worth saying, but is no alarm."""
    return any(kind != "capped" for kind in troubles(status))


def poll_seconds(runs: Sequence[Run], scheduled: Iterable[datetime | None] = ()) -> int:
    """Until the next thing that is expected to happen, within limits."""
    if any(run.status == RUNNING for run in runs):
        return _BUSY_POLL_SECONDS
    instant = now()
    starts = [*(run.due_at for run in runs if not run.is_over), *filter(None, scheduled)]
    waits = [
        (start - instant).total_seconds() for start in starts if instant - start < _PROMPT_START
    ]
    return max(_BUSY_POLL_SECONDS, math.ceil(min([_IDLE_POLL_SECONDS, *waits])))


def _failure(status: CollectionStatus) -> Run | None:
    outcome = status.last_outcome
    return outcome if status.config and outcome and outcome.status == ERROR else None


def _error(status: CollectionStatus, kind: str) -> str | None:
    failure = _failure(status)
    return failure.error if failure and kind == "failed" else None


def _is_capped(status: CollectionStatus) -> bool:
    limit = status.config and status.config.filter_rules.get("maxRecords")
    truncated = status.last_outcome and status.last_outcome.stats.get("truncated")
    return bool(limit and (truncated or status.collection.live_count >= limit))


def _why_late(status: CollectionStatus, missing: Sequence[str]) -> str:
    connector, config, failure = status.connector, status.config, _failure(status)
    if connector is None:
        return "shared"
    causes = {
        "silent": not connector.kind.pulled,
        "running": status.running,
        "unconfigured": config is None,
        "paused": connector.paused,
        "credentials": failure and failure.error_code == CredentialsRefused.code,
        "failed": failure,
        "disabled": config and not config.enabled,
        "unscheduled": status.next_sync_at is None,
        "unserved": SYNCS in missing or SCHEDULER in missing,
    }
    return next((cause for cause, applies in causes.items() if applies), "waiting")
