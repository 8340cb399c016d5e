"""The steps that take what is excluded or erased out of the change log, the past and deliveries."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, func, select, true, update

from app.core import json_codec
from app.core.database import db, sql
from app.mirror.log.batches import Source, announce_gap
from app.mirror.log.change_types import ADDED, REMOVED, RESTORED, UPDATED
from app.mirror.log.differences import (
    Difference,
    is_of_profile,
    kept_changes,
    profile_differences,
    undone,
)
from app.mirror.log.models import FormerVersion
from app.mirror.log.placeholders import erased_resource
from app.mirror.read.pending import scrubbed
from app.mirror.write.stored import first_batch, identity_of, load_stored, walking_an_index
from app.ops.reshaping.work import Work
from app.outbound.subscriptions.models import Attempt, Subscription
from app.records.record import ID_SET_ATTRIBUTE

_BATCH = 2000

_NEXT_IDS = """
SELECT external_id, pg_column_size(changes) FROM former_version
WHERE connector_id = %(connector)s AND resource_type = %(type)s AND external_id > %(after)s
ORDER BY external_id LIMIT 500
"""
# A user's claim never counted if its group has always had a list of its own.
_ANY_COUNTED = """
SELECT 1 FROM former_membership m WHERE collection_id = %(collection)s AND (stated_by_group OR (
    SELECT bool_or(NOT lists_members) FROM (
        SELECT connector_id, resource_type, external_id, lists_members FROM connector_resource
        UNION ALL
        SELECT connector_id, resource_type, external_id, lists_members FROM former_version
    ) g WHERE connector_id = %(connector)s AND resource_type = 'group' AND external_id = m.group_id
))
LIMIT 1
"""
# A claim's change is in the groups' collection, so it is found by the batch that wrote it.
_DROP_MEMBERSHIPS = (
    f"""
    DELETE FROM former_membership WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM former_membership WHERE collection_id = %(collection)s LIMIT {_BATCH}
    ))
    """,
    f"""
    DELETE FROM change WHERE ctid = ANY(ARRAY(
        SELECT c.ctid FROM change_batch b, LATERAL (
            SELECT ctid FROM change WHERE batch_id = b.id AND member_id IS NOT NULL OFFSET 0
        ) c
        WHERE b.collection_id = %(collection)s AND b.types && '{{{ADDED},{REMOVED}}}'
        LIMIT {_BATCH}
    ))
    """,
)


def scrub_versions(work: Work, after: str) -> str | None:
    """After the resources themselves, from which each one's versions are undone."""
    with walking_an_index():
        sizes = sql(_NEXT_IDS, identity_of(work.collection) | {"after": after}).all()
    ids = sorted(set(first_batch(sizes)))
    query = select(FormerVersion).filter_by(
        connector_id=work.connector.id, resource_type=work.collection.resource_type
    )
    query = query.where(FormerVersion.external_id.in_(ids)).order_by(FormerVersion.until_seq.desc())
    later = {
        one.id: (one.as_json(), one.profile or {})
        for one in load_stored(work.collection, ids).values()
    }
    for version in db.session.scalars(query).all():
        if not erased_resource(version.external_id):
            newer = later.get(version.resource_id, ({"attributes": {}}, {}))
            later[version.resource_id] = _scrub(work, version, *newer)
    return ids[-1] if ids else None


def _scrub(
    work: Work, version: FormerVersion, newer: dict[str, Any], newer_profile: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns its record and profile. That is derived again, since it may quote any attribute."""
    shaper = work.intake.shaper
    of_record: list[Difference] = [one for one in version.changes if not is_of_profile(one)]
    of_record = kept_changes(of_record, shaper.rules)
    record = {
        "externalId": version.external_id,
        "displayName": version.display_name,
        "email": version.email,
        "attributes": undone(of_record, "attributes", newer["attributes"]),
    }
    stored_profile = undone(version.changes, "profile", newer_profile)
    profile = scrubbed(shaper, record, stored_profile).profile.fields
    version.changes = [*of_record, *profile_differences(profile, newer_profile)]
    version.lists_members &= not _drops_memberships(work)
    return record, profile


def scrub_memberships(work: Work, cursor: str) -> str | None:
    """After the resources, whose scrub has made former memberships of all that they stated."""
    if not _drops_memberships(work):
        return None
    parameters = identity_of(work.collection)
    if not cursor and sql(_ANY_COUNTED, parameters).first():
        announce_gap(work.collection, Source("mapping"))
    return "more" if any(sql(one, parameters).rowcount for one in _DROP_MEMBERSHIPS) else None


def scrub_deliveries(work: Work, after: str) -> str | None:
    may_quote = true() if _drops_memberships(work) else Attempt.type.in_((UPDATED, RESTORED))
    return _drop_bodies(work, after, may_quote)


def erase_from_deliveries(work: Work, after: str) -> str | None:
    quoted = json_codec.dumps(work.subject.external_id).decode()
    return _drop_bodies(work, after, func.strpos(Attempt.request_body, quoted) > 0)


def _drop_bodies(work: Work, after: str, condition: ColumnElement[bool]) -> str | None:
    if not after:
        # For the requests that are under way, and so not yet stored.
        own = select(Subscription.id).order_by(Subscription.id).with_for_update(key_share=True)
        raising = update(Subscription).values(scrubs=Subscription.scrubs + 1)
        db.session.execute(raising.where(Subscription.id.in_(db.session.scalars(own).all())))
    following = select(Attempt.id).where(
        Attempt.id > UUID(after or "0" * 32), Attempt.connector_id == work.connector.id, condition
    )
    ids: Sequence[UUID] = db.session.scalars(following.order_by(Attempt.id).limit(_BATCH)).all()
    dropping = update(Attempt).where(Attempt.id.in_(ids))
    db.session.execute(dropping.values(request_body=None, response_body=None))
    return str(ids[-1]) if len(ids) == _BATCH else None


def _drops_memberships(work: Work) -> bool:
    listed = ID_SET_ATTRIBUTE.get(work.collection.resource_type)
    return listed is not None and not work.intake.shaper.rules.keeps(listed)
