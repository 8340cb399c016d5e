"""How each of a workspace's own collections stands, as far as alerts care."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile

from sqlalchemy import select

from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import db
from app.sync.freshness import LEVELS, NEVER, freshness_at
from app.sync.lifecycle import MAX_ATTEMPTS
from app.sync.models import ERROR, SUCCESS, Run, SyncConfig
from app.sync.status import CollectionStatus, statuses

FRESH = LEVELS[0]


@dataclass(frozen=True)
class Condition:
    connector: Connector
    # Empty for a push connector as a whole.
    resource_type: str
    level: str
    last_success_at: datetime | None
    # The newest failed run, if the runs since the last success have failed for good.
    failure: Run | None = None
    held_removals: int = 0


def conditions() -> Iterator[Condition]:
    found = statuses()
    for status in found:
        if status.connector is not None:
            yield Condition(
                status.connector,
                status.collection.resource_type,
                _level(status),
                status.collection.last_success_at,
                _lasting_failure(status.recent_runs),
                status.held_removals,
            )
    for connector in db.session.scalars(select(Connector).filter_by(type="push")).all():
        yield _of_push_connector(connector, [s for s in found if s.connector is connector])


def _level(status: CollectionStatus) -> str:
    config = status.config
    if status.freshness.level != NEVER:
        return status.freshness.level
    if config is not None and not config.enabled:
        return FRESH
    set_up_at = config.created_at if config else status.collection.created_at
    return _level_since(set_up_at, config, status.access.connector_type)


def _level_since(set_up_at: datetime, config: SyncConfig | None, connector_type: str) -> str:
    """What has never succeeded grows overdue from when it was set up."""
    return freshness_at(now(), set_up_at, config, connector_type).level


def _of_push_connector(connector: Connector, collections: Sequence[CollectionStatus]) -> Condition:
    """Overdue only until it has collections, which then speak for themselves."""
    successes = filter(None, [status.collection.last_success_at for status in collections])
    level = FRESH if collections else _level_since(connector.created_at, None, connector.type)
    return Condition(connector, "", level, max(successes, default=None))


def _lasting_failure(newest_first: Sequence[Run]) -> Run | None:
    since_success = takewhile(lambda run: run.status != SUCCESS, newest_first)
    failed = [run for run in since_success if run.status == ERROR]
    # Triggers and signals start the attempts anew, so with enough of them none is ever final.
    lasting = len(failed) >= MAX_ATTEMPTS or any(run.final for run in failed)
    return failed[0] if lasting else None
