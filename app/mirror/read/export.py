"""Streams resources as CSV or JSON Lines, holding neither them nor a connection meanwhile."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import select

from app.core import json_codec
from app.core.database import db
from app.mirror.models import Collection, Resource, SearchEntry
from app.mirror.read.query import ResourceFilter, resource_json

MEDIA_TYPES = {"csv": "text/csv; charset=utf-8", "jsonl": "application/x-ndjson"}

_BATCH = 1000
_CSV_COLUMNS = (
    "externalId",
    "displayName",
    "email",
    "resourceType",
    "staleSince",
    "syncedAt",
    "createdAt",
    "updatedAt",
    "id",
    "attributes",
)
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def export_resources(
    collections: Sequence[Collection], wanted: ResourceFilter, file_format: str
) -> Iterator[bytes]:
    """In order of type and external id. Consume it in an app context with the reader's scope."""
    sources = [(collection.connector_id, collection.resource_type) for collection in collections]
    batches = (batch for source in sources for batch in _batches(*source, wanted))
    if file_format == "csv":
        return _as_csv(batches)
    return (b"".join(json_codec.dumps(item) + b"\n" for item in batch) for batch in batches)


def _batches(
    connector_id: UUID, resource_type: str, wanted: ResourceFilter
) -> Iterator[list[dict[str, Any]]]:
    query = select(Resource).filter_by(connector_id=connector_id, resource_type=resource_type)
    if conditions := wanted.conditions():
        query = query.join(SearchEntry, SearchEntry.resource_id == Resource.id).where(*conditions)
    last_id = ""
    while True:
        following = query.where(Resource.external_id > last_id).order_by(Resource.external_id)
        batch = [resource_json(r) for r in db.session.scalars(following.limit(_BATCH)).all()]
        db.session.commit()
        if not batch:
            return
        last_id = batch[-1]["externalId"]
        yield batch


def _as_csv(batches: Iterator[list[dict[str, Any]]]) -> Iterator[bytes]:
    yield _csv_lines([_CSV_COLUMNS])
    for batch in batches:
        yield _csv_lines([[_cell(item[column]) for column in _CSV_COLUMNS] for item in batch])


def _csv_lines(rows: Sequence[Sequence[str]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue().encode()


def _cell(value: Any) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    text: str = json_codec.dumps(value).decode() if isinstance(value, dict) else value or ""
    runnable = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if runnable else text
