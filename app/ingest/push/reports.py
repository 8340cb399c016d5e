"""What a push source reports about itself: handshakes, heartbeats and diagnostics."""

from datetime import datetime
from functools import partial
from typing import Any
from uuid import UUID

from pydantic import ConfigDict, Field
from sqlalchemy import select

from app.collections.status import failed_job_of
from app.core.clock import now
from app.core.database import action, db
from app.core.errors import Invalid
from app.core.lock_waits import without_blocking
from app.core.validation import Schema
from app.ingest.models import PushSource
from app.ingest.push.jobs import note_source_current, oldest_unapplied, update_source
from app.mirror.collections import lock_collection
from app.mirror.models import Collection
from app.records.record import BadRecord, storable_json

MAX_DIAGNOSTICS_BYTES = 4096


class Handshake(Schema):
    model_config = ConfigDict(extra="ignore", coerce_numbers_to_str=True)

    module_version: str | None = Field(None, max_length=200)
    platform: str | None = Field(None, max_length=200)


@action()
def note_handshake(connector_id: UUID, handshake: Handshake) -> None:
    stated = {name: value for name, value in handshake if value}
    update_source(connector_id, last_handshake_at=now(), **stated)


def note_heartbeat(connector_id: UUID) -> datetime:
    """A heartbeat says that nothing has changed. Where the last job failed, it confirms nothing."""
    instant = now()
    with action():
        update_source(connector_id, last_heartbeat_at=instant)
    query = select(Collection.id).filter_by(connector_id=connector_id).order_by(Collection.id)
    for collection_id in db.session.scalars(query).all():
        # One action each, so that waiting for one collection keeps no other locked.
        without_blocking(partial(_confirm, collection_id))
    return instant


@action()
def _confirm(collection_id: UUID) -> None:
    collection = lock_collection(collection_id)
    awaits_first_job = collection.last_success_at is None and oldest_unapplied(collection)
    if not awaits_first_job and not failed_job_of(collection):
        note_source_current(collection, now())


@action()
def note_diagnostics(connector_id: UUID, document: Any) -> None:
    if not isinstance(document, dict):
        raise Invalid.field("body", "must be an object")
    try:
        diagnostics = storable_json(document)
    except BadRecord:
        raise Invalid.field("body", "is nested too deeply") from None
    source = update_source(connector_id, diagnostics=diagnostics, diagnostics_at=now())
    if isinstance(version := diagnostics.get("moduleVersion"), str) and version:
        source.module_version = version


def reported_by(connector_id: UUID) -> PushSource:
    """An empty one, which is not stored, for a source that has never called."""
    return db.session.get(PushSource, connector_id) or PushSource(connector_id=connector_id)
