"""Pages kept as the upstream gave them, for a person to look into."""

import zlib
from collections.abc import Sequence
from hashlib import sha256
from typing import Any
from uuid import UUID

from sqlalchemy import delete, exists, select, update

from app.collections.models import Run
from app.core import json_codec
from app.core.clock import now
from app.core.database import current_workspace_id, db
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, paginate
from app.core.settings import current_settings
from app.mirror.read.pending import pending_rules
from app.records import json_salvage
from app.records.shaper import Shaper
from app.runs.excerpts import Excerpt, compress
from app.runs.models import CapturedContent, CapturedPage

_CONTENTS_AT_ONCE = 100


def capture_page(run_id: UUID, collection_id: UUID, number: int, excerpt: Excerpt) -> None:
    page = CapturedPage(
        run_id=run_id,
        number=number,
        workspace_id=current_workspace_id(),
        record_count=excerpt.record_count,
        size_bytes=excerpt.size_bytes,
        compressed=None,
        content_id=_store_once(collection_id, excerpt),
        cut=excerpt.cut,
        expires_at=now() + current_settings().payload_retention,
    )
    # A listing that starts again numbers its pages from one again.
    db.session.merge(page)


def captured_pages(run_id: UUID, paging: Paging) -> Paged[CapturedPage]:
    query = select(CapturedPage).where(
        CapturedPage.run_id == run_id, CapturedPage.expires_at > now()
    )
    return paginate(query.order_by(CapturedPage.number), paging)


def get_captured_page(run_id: UUID, number: int) -> CapturedPage:
    page = db.session.get(CapturedPage, (run_id, number)) if 0 < number < 2**31 else None
    if page is None or page.expires_at <= now():
        raise NotFound("That page was not captured, or has expired.")
    return page


def captured_records(page: CapturedPage) -> list[Any]:
    """For showing: without the attributes that a scrub has yet to remove."""
    run = db.session.get_one(Run, page.run_id)
    rules = pending_rules().get(run.collection_id)
    records = stored_records(_holder_of(page))
    return [*map(Shaper(run.resource_type, rules=rules).screen, records)] if rules else records


def rewrite_captured(holder: CapturedContent | CapturedPage, records: Sequence[Any]) -> None:
    document = json_salvage.dumps(records)
    holder.compressed = compressed = compress(document)
    if isinstance(holder, CapturedPage):
        holder.size_bytes = len(document)
        return
    holder.digest = sha256(compressed).digest()
    pages = update(CapturedPage).filter_by(content_id=holder.id)
    db.session.connection().execute(pages.values(size_bytes=len(document)))


def stored_records(holder: CapturedContent | CapturedPage) -> list[Any]:
    """They are raw, so they may hold a NUL, a lone surrogate or anything else that JSON can."""
    records: list[Any] = json_codec.loads(zlib.decompress(holder.compressed or b""))
    return records


def delete_unused_contents() -> int:
    """One batch of those that no page refers to any more. Returns how many there were."""
    is_unused = ~exists().where(CapturedPage.content_id == CapturedContent.id)
    unused = select(CapturedContent.id).where(is_unused).limit(_CONTENTS_AT_ONCE)
    ids = db.session.scalars(unused.with_for_update(skip_locked=True)).all()
    # Asked again now that they are locked, since a run may have taken one up just before.
    deleting = delete(CapturedContent).where(CapturedContent.id.in_(ids), is_unused)
    return db.session.connection().execute(deleting).rowcount


def _holder_of(page: CapturedPage) -> CapturedContent | CapturedPage:
    holder = db.session.get(CapturedContent, page.content_id) if page.content_id else page
    if holder is None:
        raise NotFound("That page has expired.")
    return holder


def _store_once(collection_id: UUID, excerpt: Excerpt) -> UUID:
    digest = sha256(excerpt.compressed).digest()
    equal = select(CapturedContent.id).filter_by(collection_id=collection_id, digest=digest)
    # The lock keeps the clean-up from it until the page that refers to it is committed.
    if found := db.session.scalar(equal.limit(1).with_for_update(read=True, key_share=True)):
        return found
    content = CapturedContent(
        workspace_id=current_workspace_id(),
        collection_id=collection_id,
        digest=digest,
        compressed=excerpt.compressed,
    )
    db.session.add(content)
    db.session.flush()
    return content.id
