"""The connectors, runs and jobs that entries name: what they are called, and which still exist."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select

from app.accounts import audit
from app.collections.models import Run
from app.connectors.store import all_connectors, as_uuid
from app.core.database import db
from app.dashboard.connectors.readable import shared_connectors
from app.ingest.models import PushJob
from app.runs.shared_audit import ShownEntry


class NamedConnector(NamedTuple):
    name: str
    type: str | None
    exists: bool
    shared_by: str | None = None

    @property
    def label(self) -> str:
        if self.shared_by:
            return f"{self.name}, shared by {self.shared_by}"
        return self.name if self.exists else f"{self.name} (deleted)"


@dataclass(frozen=True)
class Subjects:
    # By name: the workspace's own, then those shared with it, then the deleted ones.
    connectors: dict[UUID, NamedConnector]
    run_ids: set[UUID]
    job_ids: set[UUID]


def subjects_of(entries: Sequence[ShownEntry]) -> Subjects:
    runs = select(Run.id).where(Run.id.in_({entry.run_id for entry in entries} - {None}))
    jobs = select(PushJob.id).where(PushJob.id.in_(set(map(job_id_of, entries)) - {None}))
    return Subjects(_connectors(), set(db.session.scalars(runs)), set(db.session.scalars(jobs)))


def job_id_of(entry: ShownEntry) -> UUID | None:
    return as_uuid(entry.meta.get("jobId", ""))


def _connectors() -> dict[UUID, NamedConnector]:
    deleted = {
        entry.connector_id: NamedConnector(entry.meta["name"], entry.meta.get("type"), False)
        for entry in audit.connector_deletions()
        if entry.connector_id and "name" in entry.meta
    }
    existing = {one.id: NamedConnector(one.name, one.type, True) for one in all_connectors()}
    existing |= {
        one.id: NamedConnector(one.name, None, True, one.owner_name) for one in shared_connectors()
    }
    return existing | dict(sorted(deleted.items(), key=lambda pair: pair[1].name.casefold()))
