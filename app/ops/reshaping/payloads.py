"""The steps for records that are kept as they came, or only to save time."""

from dataclasses import replace
from typing import Any
from uuid import UUID

from sqlalchemy import delete, select, tuple_, update

from app.collections.models import Run
from app.core.database import db, sql
from app.ingest.models import OutboxPage, PushJob, PushSource, UploadDraft
from app.ingest.push.outbox import repack
from app.ingest.uploads.drafts import is_unencrypted
from app.mirror.models import LeftOutGroup, PageDigest
from app.mirror.read import cache
from app.ops.reshaping.work import Work
from app.records.record import id_if_usable
from app.records.shaper import ERASED, Shaper
from app.records.suppressed import SuppressedIds, keyed_hash
from app.runs.captures import rewrite_captured, stored_records
from app.runs.models import CapturedContent, CapturedPage

_PAGES_AT_ONCE = 10
_CONTENTS_AT_ONCE = 4
_DIGESTS_AT_ONCE = 1000

_FORGET_LIKENESSES = """
UPDATE listing_page
SET likenesses = ARRAY(SELECT name FROM unnest(likenesses) name WHERE name <> ALL(%(names)s))
WHERE collection_id = %(collection)s AND likenesses && %(names)s::text[]
"""


def clear_cache(work: Work, _cursor: str) -> None:
    """Raises RedisError, so that the task stays until Redis answers."""
    cache.forget_connector(work.connector.id)


def erase_from_cache(work: Work, _cursor: str) -> None:
    """Raises RedisError, as `clear_cache` does."""
    cache.erase(work.connector.id, work.collection.resource_type, work.subject.external_id)


def clean_outbox(work: Work, after: str) -> str | None:
    # Waits for a job that is being accepted, whose pages may have been packed under older rules.
    source = select(PushSource.connector_id).filter_by(connector_id=work.connector.id)
    db.session.execute(source.with_for_update(read=True))
    key = (OutboxPage.job_id, OutboxPage.number)
    query = select(PushJob, OutboxPage.number).join(OutboxPage).where(tuple_(*key) > _key(after))
    query = query.where(PushJob.collection_id == work.collection.id, PushJob.ended_at.is_(None))
    pages = db.session.execute(query.order_by(*key).limit(_PAGES_AT_ONCE)).all()
    for job, number in pages:
        # What a source has sent since the erasure is news, unless the id is suppressed.
        is_older = work.is_erasure and job.accepted_at <= work.task.created_at
        shaper = _without_subject(work) if is_older else work.intake.shaper
        is_this = tuple_(*key) == (job.id, number)
        content = db.session.scalars(select(OutboxPage.content).where(is_this)).one()
        rewrite = update(OutboxPage).where(is_this).values(content=repack(job, content, shaper))
        db.session.connection().execute(rewrite)
    return f"{pages[-1][0].id} {pages[-1][1]}" if pages else None


def clean_captured_pages(work: Work, after: str) -> str | None:
    """Those that hold their records themselves."""
    key = (CapturedPage.run_id, CapturedPage.number)
    query = select(CapturedPage).join(Run).where(Run.collection_id == work.collection.id)
    query = query.where(CapturedPage.content_id.is_(None), tuple_(*key) > _key(after))
    query = query.order_by(*key).limit(_PAGES_AT_ONCE)
    pages = db.session.scalars(query.with_for_update(of=CapturedPage)).all()
    for page in pages:
        _clean_captured(work, page)
    return f"{pages[-1].run_id} {pages[-1].number}" if pages else None


def clean_captured_contents(work: Work, after: str) -> str | None:
    """Also those that no page refers to any more, which wait for the clean-up."""
    query = select(CapturedContent).filter_by(collection_id=work.collection.id)
    query = query.where(CapturedContent.id > (UUID(after) if after else UUID(int=0)))
    query = query.order_by(CapturedContent.id).limit(_CONTENTS_AT_ONCE)
    contents = db.session.scalars(query.with_for_update(key_share=True)).all()
    for content in contents:
        _clean_captured(work, content)
    return str(contents[-1].id) if contents else None


def delete_drafts(work: Work, _cursor: str) -> str | None:
    """A draft is still a file, whose columns have no meaning yet. One at a time: they are large."""
    drafts = select(UploadDraft.id).filter_by(
        connector_id=work.connector.id, resource_type=work.collection.resource_type
    )
    if not work.is_erasure and not work.task.scrubs:
        # An upgrade deletes nobody's waiting file. It goes within a day, and its passwords with it.
        return None
    if not work.is_erasure:
        # An encrypted one follows the rules when it is imported, and may be why they were changed.
        drafts = drafts.where(is_unencrypted())
    draft_id = db.session.scalar(
        drafts.where(UploadDraft.created_at <= work.task.created_at).limit(1)
    )
    db.session.execute(delete(UploadDraft).filter_by(id=draft_id))
    return "more" if draft_id else None


def delete_digests(work: Work, _cursor: str) -> str | None:
    """They would let someone test guesses at a record. The next full run makes them again."""
    is_own = PageDigest.collection_id == work.collection.id
    some = select(PageDigest.number).where(is_own).limit(_DIGESTS_AT_ONCE).correlate(None)
    deleting = delete(PageDigest).where(is_own, PageDigest.number.in_(some))
    return (
        "more" if db.session.connection().execute(deleting).rowcount == _DIGESTS_AT_ONCE else None
    )


def erase_from_listings(work: Work, _cursor: str) -> None:
    subject, collection_id = work.subject, work.collection.id
    names = [subject.external_id, *subject.names]
    sql(_FORGET_LIKENESSES, {"collection": collection_id, "names": names})
    db.session.execute(
        delete(LeftOutGroup).filter_by(collection_id=collection_id, external_id=subject.external_id)
    )


def _clean_captured(work: Work, holder: CapturedContent | CapturedPage) -> None:
    records = stored_records(holder)
    kept = [ERASED if _is_subject(work, r) else work.intake.shaper.screen(r) for r in records]
    if kept != records:
        rewrite_captured(holder, kept)
    db.session.flush()
    db.session.expire(holder, ["compressed"])


def _without_subject(work: Work) -> Shaper:
    shaper = work.intake.shaper
    key = shaper.suppressed.key
    hashes = shaper.suppressed.hashes | {keyed_hash(key, work.subject.external_id)}
    return replace(shaper, suppressed=SuppressedIds(key, hashes))


def _is_subject(work: Work, raw: Any) -> bool:
    """By its id; or, if it came without one, by its email or else its name."""
    if not work.is_erasure or not isinstance(raw, dict):
        return False
    if external_id := id_if_usable(raw):
        return external_id == work.subject.external_id
    likeness = raw.get("email") or raw.get("displayName")
    return isinstance(likeness, str) and likeness in work.subject.names


def _key(cursor: str) -> tuple[UUID, int]:
    owner_id, _, number = cursor.partition(" ")
    return (UUID(owner_id), int(number)) if cursor else (UUID(int=0), -1)
