"""When a collection last succeeded, and how overdue that is at the time of reading."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from app.collections.config_fields import fields_of_config
from app.collections.configs import next_scheduled_time
from app.collections.models import SyncConfig
from app.collections.warnings import confirms_nothing, standing_warnings
from app.core.clock import iso, parse_duration
from app.mirror.models import Collection

# From best to worst, one step for each threshold passed.
LEVELS = ("fresh", "warning", "outdated", "critical")
NEVER = "never"


@dataclass(frozen=True)
class Freshness:
    level: str
    last_success_at: datetime | None
    overdue_seconds: int

    def as_json(self) -> dict[str, Any]:
        return {
            "level": self.level,
            "lastSuccessAt": self.last_success_at and iso(self.last_success_at),
            "overdueSeconds": self.overdue_seconds,
        }


def freshness_at(
    instant: datetime,
    last_success_at: datetime | None,
    config: SyncConfig | None,
    connector_type: str,
) -> Freshness:
    if last_success_at is None:
        return Freshness(NEVER, None, 0)
    expected_at = (config and next_scheduled_time(config, last_success_at)) or last_success_at
    overdue = instant - expected_at
    thresholds = fields_of_config(config, connector_type).staleness_thresholds or ()
    passed = sum(overdue > parse_duration(threshold) for threshold in thresholds)
    return Freshness(LEVELS[passed], last_success_at, max(0, int(overdue.total_seconds())))


def worst_of(several: Iterable[Freshness]) -> Freshness:
    """The worst level, the oldest success and the longest delay. Of none, it is `never`."""
    found = list(several)
    successes = [one.last_success_at for one in found if one.last_success_at]
    overdue = max((one.overdue_seconds for one in found), default=0)
    if not found or len(successes) < len(found):
        return Freshness(NEVER, None, overdue)
    return Freshness(max((one.level for one in found), key=LEVELS.index), min(successes), overdue)


def note_success(collection: Collection, instant: datetime) -> None:
    """The one place where freshness advances."""
    standing = [warning.code for warning in standing_warnings(collection, out_of_date=0)]
    if not confirms_nothing(collection, standing):
        collection.last_success_at = max(instant, collection.last_success_at or instant)
