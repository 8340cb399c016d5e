"""Takes an erased member out of the rosters, which would otherwise catch up only when read."""

from uuid import UUID

from sqlalchemy import select

from app.core.database import db
from app.mirror.models import Collection, Roster
from app.mirror.write.rosters import revise_member
from app.ops.reshaping.work import Work

_BATCH = 20


def erase_from_rosters(work: Work, after: str) -> str | None:
    rosters = select(Roster.group_id).join(Collection).filter_by(connector_id=work.connector.id)
    if after:
        rosters = rosters.where(Roster.group_id > UUID(after))
    group_ids = db.session.scalars(rosters.order_by(Roster.group_id).limit(_BATCH)).all()
    for group_id in group_ids:
        revise_member(group_id, work.subject.external_id)
    return str(group_ids[-1]) if len(group_ids) == _BATCH else None
