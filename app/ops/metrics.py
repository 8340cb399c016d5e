"""A workspace's metrics, read from PostgreSQL and Redis so that all processes agree."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime

from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from redis import RedisError
from sqlalchemy import func, select

from app.collections.freshness import LEVELS, NEVER
from app.collections.models import CANCELLED, ERROR, IS_WAITING, QUEUED, RUNNING, SUCCESS, Run
from app.collections.status import CollectionStatus, statuses
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import current_workspace_id, db, release_connection
from app.core.redis_store import redis_client
from app.ingest.models import WaitingEvent
from app.ingest.upkeep import backlog
from app.mirror.read.cache import lookup_counts
from app.ops.alerts.models import PENDING, Delivery
from app.ops.liveness import ROLES, missing_roles
from app.ops.models import CleanupResult, RunTotal
from app.ops.retention import TASKS
from app.outbound.subscriptions.health import standings

Sample = tuple[Mapping[str, str], float]

_RECORD_OUTCOMES = ("added", "updated", "unchanged", "staled", "removed", "filtered", "rejected")


def exposition() -> bytes:
    """In Prometheus's text format."""
    return generate_latest(_WorkspaceMetrics())


class _WorkspaceMetrics(Collector):
    def collect(self) -> Iterator[Metric]:
        own = [(_labels(s.connector, s), s) for s in statuses() if s.connector is not None]
        yield from _health(own)
        yield from _freshness(own)
        yield from _resources(own)
        yield from _runs(own)
        yield from _subscriptions()
        yield from _queues()
        yield from _deployment()
        yield from _cache()


_Labelled = Sequence[tuple[dict[str, str], CollectionStatus]]


def _labels(connector: Connector, status: CollectionStatus) -> dict[str, str]:
    return {"connector": connector.slug, "resource_type": status.collection.resource_type}


def _health(own: _Labelled) -> Iterator[Metric]:
    yield _gauge(
        "needs_attention",
        "1 while the collection has a problem that needs a person.",
        [(labels, status.needs_attention) for labels, status in own],
    )
    yield _gauge(
        "warning",
        "1 for each warning that the collection has.",
        [(labels | {"code": w.code}, 1) for labels, status in own for w in status.warnings],
    )


def _freshness(own: _Labelled) -> Iterator[Metric]:
    yield _gauge(
        "freshness_level",
        "1 for the level that the collection is at.",
        [
            (labels | {"level": level}, status.freshness.level == level)
            for labels, status in own
            for level in (*LEVELS, NEVER)
        ],
    )
    yield _gauge(
        "freshness_overdue_seconds",
        "How overdue the collection's next success is.",
        [(labels, status.freshness.overdue_seconds) for labels, status in own],
    )
    yield _gauge(
        "last_success_timestamp_seconds",
        "When the collection last succeeded; 0 if never.",
        [(labels, _timestamp(status.freshness.last_success_at)) for labels, status in own],
    )


def _resources(own: _Labelled) -> Iterator[Metric]:
    yield _gauge(
        "resources",
        "Resources in the mirror.",
        [
            (labels | {"state": state}, count)
            for labels, s in own
            for state, count in (
                ("live", s.collection.live_count),
                ("stale", s.collection.stale_count),
            )
        ],
    )
    yield _gauge(
        "held_removals",
        "Removals that the guard holds for a person.",
        [(labels, status.held_removals) for labels, status in own],
    )
    yield _gauge(
        "held_changes",
        "Resources whose change the guard holds for a person.",
        [(labels, status.held_changes) for labels, status in own],
    )
    yield _counter(
        "resource_changes",
        "Changes to resources, by runs, webhooks, pushes and purges.",
        [(labels, status.collection.feed_position) for labels, status in own],
    )


def _runs(own: _Labelled) -> Iterator[Metric]:
    totals = {(t.collection_id, t.name): t.total for t in db.session.scalars(select(RunTotal))}

    def totals_by(label: str, names: Sequence[str]) -> Iterator[Sample]:
        for labels, status in own:
            for name in names:
                yield labels | {label: name}, totals.get((status.collection.id, name), 0)

    yield _counter(
        "runs", "Runs that have ended.", totals_by("status", (SUCCESS, ERROR, CANCELLED))
    )
    yield _counter(
        "run_records",
        "Records, as successful runs counted them.",
        totals_by("outcome", _RECORD_OUTCOMES),
    )
    yield _counter(
        "run_seconds",
        "Time that successful runs took.",
        [(labels, totals.get((s.collection.id, "durationMs"), 0) / 1000) for labels, s in own],
    )
    yield _gauge(
        "run_in_progress",
        "1 while a run of the collection is running.",
        [(labels, status.state == RUNNING) for labels, status in own],
    )
    yield _gauge(
        "last_run_failed",
        "1 if the collection's latest outcome is an error.",
        [(labels, bool(status.failure)) for labels, status in own],
    )


def _subscriptions() -> Iterator[Metric]:
    own = [
        ({"subscription": str(s.subscription.id), "name": s.subscription.name}, s)
        for s in standings()
    ]
    yield _gauge(
        "subscription_needs_attention",
        "1 while the subscription has a problem that needs a person.",
        [(labels, bool(standing.problems)) for labels, standing in own],
    )
    yield _gauge(
        "subscription_behind_seconds",
        "The age of the oldest change that the subscription has not got past.",
        [
            (labels, (now() - s.behind_since).total_seconds() if s.behind_since else 0)
            for labels, s in own
        ],
    )


def _queues() -> Iterator[Metric]:
    lacks_a_worker = (Run.status == QUEUED) | (IS_WAITING & (Run.due_at <= now()))
    own_queued_runs = (lacks_a_worker, Run.workspace_id == current_workspace_id())
    runs = select(func.count(), func.min(Run.due_at)).where(*own_queued_runs)
    alerts = select(func.count(), func.min(Delivery.created_at)).where(Delivery.status == PENDING)
    events = select(func.count(), func.min(WaitingEvent.arrived_at))
    pushed, instant = backlog(), now()
    queues: list[tuple[str, int, datetime | None]] = [
        ("runs", *db.session.execute(runs).one()),
        ("push_jobs", pushed.jobs, pushed.oldest_accepted_at),
        ("webhooks", *db.session.execute(events).one()),
        ("alerts", *db.session.execute(alerts).one()),
    ]
    yield _gauge(
        "queue_depth",
        "Work that is waiting.",
        [({"queue": name}, depth) for name, depth, _ in queues],
    )
    yield _gauge(
        "queue_wait_seconds",
        "How long the oldest waiting work has been due.",
        [
            ({"queue": name}, max(0, (instant - (due_at or instant)).total_seconds()))
            for name, _, due_at in queues
        ],
    )


def _deployment() -> Iterator[Metric]:
    missing = missing_roles()
    yield _gauge(
        "process_up",
        "1 while the deployment has a live process in this role.",
        [({"role": role}, role not in missing) for role in ROLES],
    )
    results = {result.task: result for result in db.session.scalars(select(CleanupResult))}
    done = [({"task": task}, results[task]) for task in TASKS if task in results]
    yield _gauge(
        "cleanup_last_success_timestamp_seconds",
        "When the clean-up task last succeeded; 0 if never.",
        [(labels, result.succeeded_at.timestamp()) for labels, result in done]
        + [({"task": task}, 0) for task in TASKS if task not in results],
    )
    yield _gauge(
        "cleanup_duration_seconds",
        "How long that took.",
        [(labels, result.duration_seconds) for labels, result in done],
    )
    yield _gauge(
        "cleanup_rows_deleted",
        "How many rows it deleted then, in the whole deployment.",
        [(labels, result.rows_deleted) for labels, result in done],
    )


def _cache() -> Iterator[Metric]:
    slugs = {row.id: row.slug for row in db.session.execute(select(Connector.id, Connector.slug))}
    # A Redis that is slow to answer must not hold a database connection.
    release_connection()
    counts = None
    with suppress(RedisError):
        redis_client().ping()
        counts = lookup_counts(list(slugs))
    yield _gauge("redis_up", "1 if Redis answered.", [({}, counts is not None)])
    yield _counter(
        "cache_lookups",
        "Lookups, by whether the cache had the answer.",
        [
            ({"connector": slugs[connector_id], "result": result}, count)
            for connector_id, by_result in (counts or {}).items()
            for result, count in by_result.items()
        ],
    )


def _timestamp(instant: datetime | None) -> float:
    return instant.timestamp() if instant else 0


def _gauge(name: str, meaning: str, samples: Iterable[Sample]) -> Metric:
    return _filled(Metric(f"syncstead_{name}", meaning, "gauge"), "", samples)


def _counter(name: str, meaning: str, samples: Iterable[Sample]) -> Metric:
    return _filled(Metric(f"syncstead_{name}", meaning, "counter"), "_total", samples)


def _filled(metric: Metric, suffix: str, samples: Iterable[Sample]) -> Metric:
    for labels, value in samples:
        metric.add_sample(metric.name + suffix, dict(labels), float(value))
    return metric
