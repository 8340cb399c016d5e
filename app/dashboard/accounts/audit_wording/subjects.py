"""The connectors, runs and the like that entries name: what they are called, and which exist."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select

from app.accounts import audit
from app.collections.models import Run
from app.connectors.store import all_connectors, as_uuid
from app.core.database import db
from app.core.errors import NotFound
from app.dashboard.connectors.readable import shared_connectors
from app.dashboard.resources.known import known_as
from app.ingest.models import PushJob
from app.outbound.subscriptions.models import Subscription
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
    subscription_ids: set[UUID]
    # An entry holds no group's name, since nothing in the audit log can be erased.
    group_names: dict[UUID, str]


def subjects_of(entries: Sequence[ShownEntry]) -> Subjects:
    runs = select(Run.id).where(Run.id.in_({entry.run_id for entry in entries} - {None}))
    jobs = select(PushJob.id).where(PushJob.id.in_(_ids_in(entries, "jobId")))
    return Subjects(
        _connectors(),
        set(db.session.scalars(runs)),
        set(db.session.scalars(jobs)),
        set(db.session.scalars(select(Subscription.id))),
        _group_names(_ids_in(entries, "groupId")),
    )


def id_in(entry: ShownEntry, key: str) -> UUID | None:
    return as_uuid(entry.meta.get(key, ""))


def _ids_in(entries: Sequence[ShownEntry], key: str) -> set[UUID]:
    return {found for entry in entries if (found := id_in(entry, key))}


def _group_names(group_ids: set[UUID]) -> dict[UUID, str]:
    names = {}
    for group_id in group_ids:
        with suppress(NotFound):
            if (group := known_as(group_id)).fate != "erased":
                names[group_id] = group.name
    return names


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
