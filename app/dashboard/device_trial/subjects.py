"""Whom a device can be tried as: the subjects of the workspace's own memberships."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import select

from app.connectors.models import Connector
from app.connectors.store import all_connectors, as_uuid, get_connector
from app.core.database import db
from app.core.errors import NotFound
from app.core.paging import Paged, Paging
from app.mirror.models import Collection
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from syncstead_client.access import MEMBERSHIP
from syncstead_client.entities import as_id, list_in, user_id_of


@dataclass(frozen=True)
class Membership:
    id: str | None
    connector_id: str
    name: str
    # Empty if the record names nobody.
    subject: str
    status: str
    role_ids: list[str]
    org_unit_ids: list[str]

    @classmethod
    def of(cls, row: ResourceRow) -> "Membership":
        entity = {"attributes": row.attributes}
        subject = user_id_of(entity) or ""
        # A record without a name goes by its own id, which says less than its subject.
        is_nameless = row.display_name == row.external_id
        return cls(
            row.id,
            row.connector_id,
            subject if subject and is_nameless else row.display_name,
            subject=subject,
            status=str(entity["attributes"].get("status") or ""),
            role_ids=_ids(list_in(entity, "roleIds")),
            org_unit_ids=_ids(list_in(entity, "orgUnitIds")),
        )


def connectors_with_memberships() -> Sequence[Connector]:
    filled = select(Collection.connector_id).where(
        Collection.resource_type == MEMBERSHIP, Collection.live_count > 0
    )
    ids = set(db.session.scalars(filled))
    return [connector for connector in all_connectors() if connector.id in ids]


def list_memberships(connector: Connector, search: str, paging: Paging) -> Paged[Membership]:
    reader = Reader()
    collections = reader.connector(connector.id).of_type(MEMBERSHIP)
    rows = reader.matching(collections, Query(search=search, stale=False), paging)
    return Paged([Membership.of(row) for row in rows.items], rows.total, paging)


def get_membership(reference: str) -> tuple[Connector, Membership]:
    resource_id = as_uuid(reference)
    row = Reader().get(resource_id) if resource_id else None
    if row is None or row.resource_type != MEMBERSHIP:
        raise NotFound("There is no such membership.")
    membership = Membership.of(row)
    if not membership.subject:
        raise NotFound("This membership has no userId, so it has no subject to try.")
    return get_connector(membership.connector_id), membership


def _ids(items: list[Any]) -> list[str]:
    return list(filter(None, map(as_id, items)))
