"""Fetching from the upstream the records that a webhook named but did not include."""

import logging
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import Any
from uuid import UUID

from sqlalchemy import delete, select, tuple_, update
from sqlalchemy.dialects.postgresql import insert

from app.collections.config_fields import fields_of_config
from app.collections.configs import find_config
from app.collections.filters import RecordFilter
from app.collections.intake import Intake
from app.connectors.models import Connector
from app.connectors.slices import SLICE_SECONDS, Slice, wake_once, work_one_slice
from app.connectors.upstream import open_upstream
from app.core.clock import now
from app.core.database import after_commit, current_workspace_id, db, release_connection
from app.core.errors import SyncsteadError
from app.core.jobs import Interrupted, shutting_down
from app.core.lock_waits import Busy, without_blocking
from app.core.retries import Backoff, claim_next
from app.core.settings import current_settings
from app.ingest.models import Refetch
from app.mirror.collections import find_resource, lock_collection, pin_collections
from app.mirror.models import Collection
from app.mirror.write.listings import listed_since
from app.mirror.write.plan import Origin
from app.records.record import GROUP, Rejection, ShapedRecords
from app.runs.fetching.fetcher import Fetcher
from app.runs.queue import request_run
from app.upstreams.base import RawRecord
from app.upstreams.errors import UpstreamError

log = logging.getLogger(__name__)

REFETCH_JOB = "app.ingest.webhooks.refetch.refetch"

# A slow upstream is left to a run, which keeps no other connector waiting.
_PATIENCE_SECONDS = 10
# No attempts are counted, so the delay does not grow.
_BACKOFF = Backoff(max_age=timedelta(days=1))


def request_refetch(collection: Collection, external_ids: Iterable[str], delivery_id: UUID) -> None:
    """Queues the requests in the caller's transaction."""
    request = {"delivery_id": delivery_id, "requested_at": now(), "due_at": now()}
    row = request | {
        "workspace_id": current_workspace_id(),
        "connector_id": collection.connector_id,
        "collection_id": collection.id,
        "resource_type": collection.resource_type,
    }
    db.session.execute(
        insert(Refetch).on_conflict_do_update(constraint="webhook_refetch_pkey", set_=request),
        [row | {"external_id": external_id} for external_id in sorted(external_ids)],
    )
    after_commit(partial(wake_once, REFETCH_JOB, collection.connector_id))


def request_run_instead(connector: Connector, resource_type: str, full: bool) -> bool:
    """Requests a run, if a webhook may start one for this collection. Returns whether it did."""
    config = find_config(connector.id, resource_type)
    if config is None or not config.enabled or connector.paused or not connector.kind.pulled:
        return False
    request_run(config, "webhook", full)
    return True


def refetch(connector_id: str) -> None:
    work_one_slice(REFETCH_JOB, UUID(connector_id), _fetch_some, SLICE_SECONDS)


def _fetch_some(connector_id: UUID, time_slice: Slice) -> bool:
    request = _claim(connector_id)
    if request is None:
        return False
    connector = db.session.get_one(Connector, connector_id)
    revision = connector.settings_revision
    group_rules = fields_of_config(find_config(connector_id, GROUP), connector.type).filter_rules
    drops_group = RecordFilter(group_rules, connector_id).drops_group
    problem = None
    try:
        with Fetcher(open_upstream(connector, drops_group=drops_group)) as upstream:
            while True:
                problem = _fetch_and_store(upstream, request, revision)
                db.session.commit()
                if problem or time_slice.is_over() or not (following := _claim(connector_id)):
                    break
                request = following
    except Interrupted:
        _put_off(request, until=now())
    except SyncsteadError as error:
        db.session.rollback()
        problem = error.message
    if problem is not None:
        log.warning("Could not fetch a record that a webhook named: %s", problem)
        _fall_back(request)
    db.session.commit()
    return True


def _claim(connector_id: UUID) -> Refetch | None:
    due = select(Refetch).where(Refetch.connector_id == connector_id, Refetch.due_at <= now())
    lease = timedelta(seconds=current_settings().lease_seconds)
    request = claim_next(due.order_by(Refetch.due_at), due_at=now() + lease)
    db.session.commit()
    return request


def _fetch_and_store(upstream: Fetcher, request: Refetch, settings_revision: int) -> str | None:
    """For an unusable record, marks the resource as out of date and returns the reason."""
    release_connection()
    origin = Origin("webhook", str(request.delivery_id), now())
    patience = Slice(_PATIENCE_SECONDS)

    def stop_waiting_if_due() -> None:
        if shutting_down.is_set():
            raise Interrupted
        if patience.is_over():
            raise UpstreamError(f"The upstream took over {_PATIENCE_SECONDS} seconds to answer.")

    raw = upstream.fetch(request.resource_type, request.external_id, stop_waiting_if_due)
    try:
        return without_blocking(partial(_store, request, origin, raw, settings_revision))
    except Busy:
        raise Interrupted from None


def _store(
    request: Refetch, origin: Origin, raw: RawRecord | None, settings_revision: int
) -> str | None:
    collection = lock_collection(request.collection_id)
    connector = db.session.get_one(Connector, request.connector_id)
    stored = find_resource(connector.id, request.resource_type, request.external_id)
    serial = stored.serial if stored else None
    if connector.settings_revision != settings_revision or listed_since(
        collection, request.external_id, serial, origin.observed_at
    ):
        # New settings or a listing may have made the answer obsolete, so it is fetched again.
        raise Interrupted
    intake = Intake.of(connector, collection)
    shaped = intake.shaper.shape([] if raw is None else [raw])
    if shaped.records and shaped.records[0].external_id != request.external_id:
        raise UpstreamError("The upstream answered with another record.")
    is_gone = not shaped.records and not shaped.rejections
    intake.take_events(origin, shaped, gone_ids=[request.external_id] if is_gone else ())
    if shaped.rejections:
        return f"The record cannot be used: {shaped.rejections[0].message}."
    db.session.execute(delete(Refetch).filter_by(**_unless_asked_again(request)))
    return None


def _fall_back(request: Refetch) -> None:
    """Replaces the collection's requests with a full run, or else retries them all later."""
    pin_collections(Collection.id == request.collection_id)
    key = (Refetch.collection_id, Refetch.external_id)
    waiting = select(*key).where(Refetch.collection_id == request.collection_id)
    is_waiting = tuple_(*key).in_(waiting.with_for_update(skip_locked=True))
    connector = db.session.get(Connector, request.connector_id)
    connection = db.session.connection()
    if connector and request_run_instead(connector, request.resource_type, full=True):
        connection.execute(delete(Refetch).where(is_waiting))
        return
    if connector:
        _mark_out_of_date(connector, request)
    too_old = Refetch.requested_at < now() - _BACKOFF.max_age
    connection.execute(delete(Refetch).where(is_waiting, too_old))
    connection.execute(update(Refetch).where(is_waiting).values(due_at=_BACKOFF.retry_at(1)))
    # The one that failed goes last, so that a record which always fails blocks no other.
    _put_off(request, until=_BACKOFF.retry_at(2))


def _mark_out_of_date(connector: Connector, request: Refetch) -> None:
    """The record is known to have changed, and no run is coming whose failure would show."""
    collection = lock_collection(request.collection_id)
    origin = Origin("webhook", str(request.delivery_id), request.requested_at)
    unusable = ShapedRecords(rejections=[Rejection(0, request.external_id, "it was not fetched")])
    Intake.of(connector, collection).take_events(origin, unusable)


def _put_off(request: Refetch, until: datetime) -> None:
    row = update(Refetch).filter_by(**_unless_asked_again(request))
    db.session.execute(row.values(due_at=until))


def _unless_asked_again(request: Refetch) -> dict[str, Any]:
    """Matches the row unless a newer webhook renewed it: the fetch may have missed that change."""
    return {
        "collection_id": request.collection_id,
        "external_id": request.external_id,
        "delivery_id": request.delivery_id,
    }
