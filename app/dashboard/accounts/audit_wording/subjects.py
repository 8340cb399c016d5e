"""The connectors, runs and jobs that entries name: what they are called, and which still exist."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select

from app.accounts import audit
from app.accounts.models import AuditEntry
from app.collections.models import Run
from app.connectors.store import all_connectors, as_uuid
from app.core.database import db
from app.ingest.models import PushJob


class NamedConnector(NamedTuple):
    name: str
    type: str | None
    exists: bool


@dataclass(frozen=True)
class Subjects:
    # By name, with the deleted ones last.
    connectors: dict[UUID, NamedConnector]
    run_ids: set[UUID]
    job_ids: set[UUID]


def subjects_of(entries: Sequence[AuditEntry]) -> Subjects:
    runs = select(Run.id).where(Run.id.in_({entry.run_id for entry in entries} - {None}))
    jobs = select(PushJob.id).where(PushJob.id.in_(set(map(job_id_of, entries)) - {None}))
    return Subjects(_connectors(), set(db.session.scalars(runs)), set(db.session.scalars(jobs)))


def job_id_of(entry: AuditEntry) -> UUID | None:
    return as_uuid(entry.meta.get("jobId", ""))


def _connectors() -> dict[UUID, NamedConnector]:
    deleted = {
        entry.connector_id: NamedConnector(entry.meta["name"], entry.meta.get("type"), False)
        for entry in audit.connector_deletions()
        if entry.connector_id and "name" in entry.meta
    }
    existing = {one.id: NamedConnector(one.name, one.type, True) for one in all_connectors()}
    return existing | dict(sorted(deleted.items(), key=lambda pair: pair[1].name.casefold()))
