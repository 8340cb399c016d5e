"""In the change log and the past, an erased record becomes a nameless placeholder.

It keeps its resource's id, when it was live and active, and where it was a member. Its external id
is replaced everywhere by one that is never shown, so that walks through groups still pass it.
"""

from datetime import datetime
from uuid import UUID, uuid4

from sqlalchemy import select

from app.core.database import db, sql
from app.mirror.log.erasure import NO_ID, NO_NAME, Remains
from app.mirror.models import Collection, Tombstone
from app.mirror.write.stored import identity_of
from app.records.member_types import BOTH
from app.records.record import GROUP, USER

# No upstream's id begins with a control character.
_PREFIX = "\x1ferased:"

_RENAME_VERSIONS = """
WITH renamed AS (
    UPDATE former_version
    SET external_id = %(placeholder)s, display_name = %(name)s, email = NULL, changes = '[]'
    WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id = %(id)s
)
UPDATE change SET external_id = %(placeholder)s, display_name = %(name)s
WHERE collection_id = %(collection)s AND external_id = %(id)s
"""
_LAST_HOLDER = """
SELECT resource_id FROM former_version
WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id = %(id)s
ORDER BY until_seq DESC LIMIT 1
"""
_HAS_NAMESAKE = """
SELECT EXISTS (
    SELECT FROM connector_resource
    WHERE connector_id = %(connector)s AND resource_type = %(other_type)s AND external_id = %(id)s
) OR EXISTS (
    SELECT FROM former_version
    WHERE connector_id = %(connector)s AND resource_type = %(other_type)s AND external_id = %(id)s
)
"""

# Other records may go on listing the id. Their rows stay, and are copied with an end just ahead.
_COPY_MEMBERSHIPS = """
INSERT INTO former_membership (
    group_id, member_id, member_type, stated_by_group, since_seq, until_seq,
    connector_id, workspace_id, collection_id
)
SELECT {group_id}, {member_id}, member_type, stated_by_group, since_seq,
       coalesce(until_seq, (SELECT feed_position + 1 FROM collection WHERE id = collection_id)),
       connector_id, workspace_id, collection_id
FROM (
    SELECT group_id, member_id, member_type, stated_by_group, since_seq, until_seq,
           connector_id, workspace_id, collection_id
    FROM former_membership
    UNION ALL
    SELECT group_id, member_id, member_type, stated_by_group, since_seq, NULL,
           connector_id, workspace_id, collection_id
    FROM membership
) m WHERE connector_id = %(connector)s AND {condition}
"""
_MAY_MEAN_IT = f"member_id = %(id)s AND coalesce(member_type IN (%(type)s, '{BOTH}'), true)"
_MEANS_ONLY_IT = "member_id = %(id)s AND coalesce(member_type = %(type)s, NOT %(has_namesake)s)"
_AS_MEMBER = (
    _COPY_MEMBERSHIPS.format(
        group_id="group_id", member_id="%(placeholder)s", condition=_MAY_MEAN_IT
    ),
    f"DELETE FROM former_membership WHERE connector_id = %(connector)s AND {_MEANS_ONLY_IT}",
    f"""
    UPDATE change SET member_id = %(placeholder)s, member_type = %(type)s WHERE {_MEANS_ONLY_IT}
      AND collection_id IN (SELECT id FROM collection WHERE connector_id = %(connector)s)
    """,
)
_AS_GROUP = (
    _COPY_MEMBERSHIPS.format(
        group_id="%(placeholder)s", member_id="member_id", condition="group_id = %(id)s"
    ),
    "DELETE FROM former_membership WHERE connector_id = %(connector)s AND group_id = %(id)s",
)


def leave_placeholder(collection: Collection, external_id: str) -> None:
    """After its resource has been deleted, under the locks of all the connector's collections."""
    resource_type = collection.resource_type
    parameters = identity_of(collection) | {"id": external_id, "name": NO_NAME}
    parameters["placeholder"] = placeholder_of(sql(_LAST_HOLDER, parameters).scalar() or uuid4())
    sql(_RENAME_VERSIONS, parameters)
    if resource_type in (USER, GROUP):
        parameters["other_type"] = GROUP if resource_type == USER else USER
        parameters["has_namesake"] = sql(_HAS_NAMESAKE, parameters).scalar()
        for statement in (*_AS_MEMBER, *(_AS_GROUP if resource_type == GROUP else ())):
            sql(statement, parameters)


def placeholder_of(resource_id: UUID) -> str:
    return f"{_PREFIX}{resource_id}"


def erased_resource(external_id: str) -> UUID | None:
    """The resource that a placeholder stands for. None for an ordinary id."""
    try:
        return UUID(external_id[len(_PREFIX) :]) if external_id.startswith(_PREFIX) else None
    except ValueError:
        return None


def shown_id(external_id: str) -> str:
    return NO_ID if erased_resource(external_id) else external_id


def id_if_erased_since(resource_id: UUID, instant: datetime) -> str:
    """For a follower who may hold the record, and must be told whom to drop. Otherwise NO_ID."""
    sealed = select(Tombstone.sealed_remains).filter_by(resource_id=resource_id)
    found = db.session.scalar(sealed.where(Tombstone.deleted_at >= instant))
    return Remains.opened(found).external_id if found else NO_ID
