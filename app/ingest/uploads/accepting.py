"""From a file to a job. The whole file is read first, so that a broken one changes nothing."""

from collections.abc import Iterable, Iterator
from tempfile import TemporaryFile
from typing import IO
from uuid import uuid4

from sqlalchemy.dialects.postgresql import insert

from app.accounts import audit
from app.collections.configs import shaper_for
from app.connectors.models import Connector
from app.connectors.upstream import require_served_type
from app.core.database import db
from app.core.errors import Invalid
from app.core.text import storable
from app.ingest.models import UPLOAD, PushJob, UploadColumns
from app.ingest.push.jobs import accept_job
from app.ingest.push.outbox import pack, packed_row
from app.ingest.spreadsheet.columns import ColumnMapping
from app.ingest.spreadsheet.reader import read_rows
from app.ingest.spreadsheet.row_records import RowProblem, RowRecord
from app.mirror.collections import find_collection

_PAGE_ROWS = 1000
_PAGE_BYTES = 4 * 1024 * 1024
_NAME_LENGTH = 200


def require_uploadable(connector: Connector, resource_type: str) -> None:
    if not connector.kind.accepts_uploads:
        raise Invalid.field("connector", f"is of the type {connector.type}; only csv takes files")
    require_served_type(connector, resource_type)


def accept_upload(
    connector: Connector,
    resource_type: str,
    file: IO[bytes],
    file_name: str | None = None,
    chosen: ColumnMapping | None = None,
) -> PushJob:
    """`chosen` columns are remembered. Without them, the remembered ones apply, if any."""
    mapping = chosen or remembered_columns(connector, resource_type)
    encoding = connector.settings.get("encoding")
    shaper = shaper_for(connector, resource_type)
    # Reading may take many seconds, and must not hold a database connection.
    db.session.rollback()
    job_id, file_name = uuid4(), file_name and shown_name(file_name)
    with TemporaryFile() as spool:
        total, sizes = 0, []
        for rows in _in_pages(read_rows(file, resource_type, mapping, encoding)):
            total += len(rows)
            sizes.append(spool.write(pack(b"[%b]" % b",".join(rows), shaper)))
        spool.seek(0)
        job = PushJob(id=job_id, kind=UPLOAD, resource_type=resource_type, file_name=file_name)
        job.total, job.snapshot_name, job.final = total, str(job_id), True
        accept_job(connector, job, map(spool.read, sizes))
    if chosen:
        row = {"collection_id": job.collection_id, "mapping": chosen.chosen()}
        upsert = insert(UploadColumns).values(row)
        db.session.execute(upsert.on_conflict_do_update(index_elements=["collection_id"], set_=row))
    described = {"resourceType": resource_type, "fileName": file_name, "rows": total}
    audit.record("file_uploaded", connector.id, None, jobId=str(job_id), **described)
    db.session.commit()
    return job


def remembered_columns(connector: Connector, resource_type: str) -> ColumnMapping | None:
    collection = find_collection(connector.id, resource_type)
    remembered = db.session.get(UploadColumns, collection.id) if collection else None
    return ColumnMapping(**remembered.mapping) if remembered else None


def shown_name(file_name: str) -> str:
    return storable(file_name[-_NAME_LENGTH:])


def _in_pages(rows: Iterable[RowRecord | RowProblem]) -> Iterator[list[bytes]]:
    """A file of headers alone gives one empty page: it is a listing too, for the guard to judge."""
    page: list[bytes] = []
    size = 0
    for row in rows:
        if len(page) == _PAGE_ROWS or size > _PAGE_BYTES:
            yield page
            page, size = [], 0
        page.append(packed_row(row))
        size += len(page[-1])
    yield page
