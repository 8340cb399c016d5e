"""Resources as they were: their present rows, with the later changes undone."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

from app.core import json_codec
from app.core.database import array_literal, sql
from app.mirror.log.differences import undone
from app.mirror.log.placeholders import erased_resource, shown_id
from app.mirror.read.groups.steps import THEN
from app.mirror.read.past.moment import Moment
from app.mirror.read.rows import ResourceRow, as_reshaped, rows_in_order
from app.records.record import USER
from app.records.shaper import Shaper

_NO_END = 2**63 - 1

_IDENTITY = """
(SELECT collection_id, resource_type, external_id, display_name FROM connector_resource
 WHERE id = %(id)s)
UNION ALL
(SELECT collection_id, resource_type, external_id, display_name FROM former_version
 WHERE resource_id = %(id)s ORDER BY until_seq DESC LIMIT 1)
LIMIT 1
"""
_SERIALS = "SELECT id::text, serial FROM connector_resource WHERE id = ANY(%(ids)s::uuid[])"
# Up to the position at which the present row was read, since a write may have come in between.
_LATER_VERSIONS = """
SELECT version.* FROM unnest(%(ids)s::uuid[], %(ends)s::int8[]) AS wanted(id, last), LATERAL (
    SELECT resource_id::text, until_seq, serial, resource_type, external_id, display_name, email,
           stale_since, created_at, updated_at, is_inactive,
           CASE WHEN %(brief)s THEN '[]' ELSE changes END AS changes
    FROM former_version
    WHERE resource_id = wanted.id AND until_seq <= wanted.last
      AND until_seq > (%(positions)s::jsonb ->> resource_type)::int8
    OFFSET 0
) version ORDER BY until_seq DESC
"""
_IDS = f"""
SELECT found.id FROM unnest(%(ids)b::text[]) AS wanted(id),
     {THEN.resource("= %(type)s", "wanted.id", "1")} found
"""


class Identity(NamedTuple):
    collection_id: UUID
    resource_type: str
    external_id: str
    display_name: str


def identity_of_resource(resource_id: UUID) -> Identity | None:
    """Also of one that has been deleted, while its past is kept."""
    found = sql(_IDENTITY, {"id": resource_id}).first()
    return Identity(*found) if found else None


def rows_then(moment: Moment, ids: Sequence[UUID | str], brief: bool = False) -> list[ResourceRow]:
    """In the order given, without those that did not exist. `brief` ones are only for names."""
    keys = list(map(str, ids))
    serials = {row.id: row.serial for row in sql(_SERIALS, {"ids": array_literal(keys)})}
    present = {str(row.id): row for row in rows_in_order(keys, brief)}
    ends = [present[key].seq or 0 if key in present else _NO_END for key in keys]
    parameters = {
        "ids": array_literal(keys),
        "ends": array_literal(ends),
        "positions": json_codec.dumps(moment.positions).decode(),
        "brief": brief,
    }
    later = defaultdict(list)
    for version in sql(_LATER_VERSIONS, parameters):
        later[version.resource_id].append(version)
    rows = []
    for key in keys:
        if versions := later[key]:
            if versions[-1].serial <= moment.positions[versions[-1].resource_type]:
                rows.append(_undone(moment, present.get(key), versions))
        elif (row := present.get(key)) and serials.get(key, _NO_END) <= moment.positions.get(
            row.resource_type, 0
        ):
            rows.append(row._replace(synced_at=row.updated_at or row.synced_at, absence=None))
    return rows


def ids_then(moment: Moment, resource_type: str, external_ids: Sequence[str]) -> Sequence[UUID]:
    """Of the users, or the groups, that had these external ids."""
    wanted = {"type": resource_type, "ids": list(external_ids)}
    return sql(_IDS, moment.parameters() | wanted).scalars().all()


def _undone(moment: Moment, present: ResourceRow | None, versions: Sequence[Any]) -> ResourceRow:
    """`versions` are newest first, and the last is the one that is wanted."""
    then = versions[-1]
    attributes, profile = (present.attributes, present.profile) if present else ({}, {})
    for version in versions:
        attributes = undone(version.changes, "attributes", attributes)
        profile = undone(version.changes, "profile", profile)
    names = {"externalId": then.resource_id, "displayName": then.display_name, "email": then.email}
    if not erased_resource(then.external_id):
        names["externalId"] = then.external_id
    elif then.resource_type == USER:
        profile = {"active": False if then.is_inactive else None}
    record = Shaper(then.resource_type).shape_one(names | {"attributes": attributes})
    row = ResourceRow(
        id=then.resource_id,
        connector_id=str(moment.connector_id),
        resource_type=then.resource_type,
        external_id=record.external_id,
        display_name=then.display_name,
        email=then.email,
        attributes_json=record.attributes_json,
        profile_json=json_codec.dumps(profile),
        sync_hash=record.sync_hash,
        stale_since=then.stale_since,
        created_at=then.created_at,
        updated_at=then.updated_at,
        synced_at=then.updated_at,
        reshaping=moment.reshaping[then.resource_type],
    )
    return as_reshaped(row)._replace(external_id=shown_id(then.external_id))
