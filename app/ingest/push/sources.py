"""The row of a source that pushes."""

from typing import Any
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from app.core.database import db
from app.ingest.models import PushSource


def update_source(connector_id: UUID, **columns: Any) -> PushSource:
    """Makes the row if need be, and holds its lock until the commit."""
    row = {"connector_id": connector_id, **columns}
    upsert = insert(PushSource).values(row)
    upsert = upsert.on_conflict_do_update(index_elements=["connector_id"], set_=row)
    options = {"populate_existing": True}
    return db.session.scalars(upsert.returning(PushSource), execution_options=options).one()


def find_source(connector_id: UUID) -> PushSource | None:
    return db.session.get(PushSource, connector_id)
