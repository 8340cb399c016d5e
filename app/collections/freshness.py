"""How overdue a collection's last success is, computed from the clock when it is read."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from app.collections.config_fields import fields_of_config
from app.collections.configs import next_scheduled_time
from app.collections.models import SyncConfig
from app.core.clock import iso, parse_duration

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
