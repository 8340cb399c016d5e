"""Files that wait while a person looks at their first rows and chooses their columns."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO
from uuid import UUID

from sqlalchemy import delete, insert, select

from app.connectors.models import Connector
from app.core.database import action, current_scope, db, release_connection
from app.core.errors import Invalid, NotFound
from app.ingest.models import DraftChunk, PushJob, UploadDraft
from app.ingest.spreadsheet.columns import ColumnMapping
from app.ingest.spreadsheet.reader import Preview, preview
from app.ingest.uploads.accepting import (
    accept_upload,
    prepared_upload,
    remembered_columns,
    require_uploadable,
    shown_name,
)
from app.ingest.uploads.files import chunks_of, spooled

_GONE = "This file is no longer waiting. It was imported or discarded, or is over a day old."


def save_draft(connector: Connector, resource_type: str, stream: IO[bytes], name: str) -> UUID:
    """Replaces this person's earlier draft. Raises Invalid if no choice of columns could help."""
    require_uploadable(connector, resource_type)
    with spooled(chunks_of(stream)) as file:
        _preview(connector, resource_type, file)
        file.seek(0)
        with action():
            own = {"connector_id": connector.id, "initiator": current_scope().initiator}
            db.session.execute(delete(UploadDraft).filter_by(**own))
            draft = UploadDraft(resource_type=resource_type, file_name=shown_name(name), **own)
            db.session.add(draft)
            db.session.flush()
            for number, chunk in enumerate(chunks_of(file)):
                row = {"number": number, "content": zlib.compress(chunk, level=1)}
                db.session.execute(insert(DraftChunk).values(draft_id=draft.id, **row))
    return draft.id


def get_draft(connector: Connector, draft_id: UUID) -> UploadDraft:
    draft = db.session.get(UploadDraft, draft_id)
    if draft is None or draft.connector_id != connector.id:
        raise NotFound(_GONE)
    return draft


def preview_draft(connector: Connector, draft: UploadDraft) -> Preview:
    with _opened(draft) as file:
        return _preview(connector, draft.resource_type, file)


def import_draft(connector: Connector, draft: UploadDraft, chosen: ColumnMapping) -> PushJob:
    draft_id = draft.id
    with (
        _opened(draft) as file,
        prepared_upload(connector, draft.resource_type, file, draft.file_name, chosen) as upload,
        action(),
    ):
        job = accept_upload(upload)
        discard_draft(draft_id)
    return job


@action()
def discard_draft(draft_id: UUID) -> None:
    db.session.execute(delete(UploadDraft).filter_by(id=draft_id))


def _preview(connector: Connector, resource_type: str, file: IO[bytes]) -> Preview:
    """Uses the remembered columns if they fit the file, and otherwise the recognised ones."""
    remembered = remembered_columns(connector, resource_type)
    encoding = connector.settings.get("encoding")
    release_connection()
    if remembered is None:
        return preview(file, None, encoding, resource_type)
    with suppress(Invalid):
        as_before = preview(file, remembered, encoding, resource_type)
        if as_before.mapping.id:
            return as_before
    problem = f'The id column of earlier files, "{remembered.id}", is not in this one.'
    return replace(preview(file, None, encoding, resource_type), problem=problem)


@contextmanager
def _opened(draft: UploadDraft) -> Iterator[IO[bytes]]:
    # One query, so that a draft which is deleted meanwhile cannot pass for a shorter file.
    query = select(DraftChunk.content).filter_by(draft_id=draft.id).order_by(DraftChunk.number)
    contents = db.session.scalars(query.execution_options(yield_per=1))
    with spooled(map(zlib.decompress, contents)) as file:
        if not file.read(1):
            raise NotFound(_GONE)
        yield file
