"""Packs a job's items into outbox rows, and unpacks a row into shaped records."""

import zlib
from dataclasses import dataclass, field
from typing import Any

from app.core import json_codec
from app.core.text import storable
from app.ingest.models import DELETE, UPLOAD, PushJob
from app.ingest.spreadsheet.row_records import RowProblem, RowRecord
from app.records import json_salvage
from app.records.record import (
    BadRecord,
    Rejection,
    ShapedRecords,
    clean_external_id,
)
from app.records.shaper import Shaper

_PRODUCT_IDS = ("externalId", "external_id", "id")
_PRODUCT_NAMES = ("displayName", "title", "name")
_FASTEST = 1


@dataclass
class Items:
    count: int
    shaped: ShapedRecords
    # The failed ones, as the job lists them.
    errors: list[dict[str, Any]]
    deleted_ids: list[str] = field(default_factory=list)


def pack(document: bytes, shaper: Shaper) -> bytes:
    """`document` is a request's body as it was sent, or the JSON array of some `packed_row`s."""
    return zlib.compress(shaper.redact(document), _FASTEST)


def packed_row(row: RowRecord | RowProblem) -> bytes:
    if isinstance(row, RowRecord):
        return json_codec.dumps([row.line, row.record, None, ()])
    # A record without an id, which the shaper rejects.
    record = {"displayName": row.likeness}
    return json_codec.dumps([row.line, record, storable(row.message), row.external_ids])


def unpack(job: PushJob, content: bytes, shaper: Shaper) -> Items:
    document = json_salvage.loads(zlib.decompress(content))
    if job.kind == UPLOAD:
        return _rows(document, shaper, first_index=job.succeeded + job.failed)
    if job.kind == DELETE:
        return _deletions(document["externalIds"])
    records = document.get("resources") or [_as_record(item) for item in document["products"]]
    shaped = shaper.shape(records)
    return Items(len(records), shaped, [rejection.as_json() for rejection in shaped.rejections])


def _as_record(product: Any) -> Any:
    if not isinstance(product, dict):
        return product
    given_ids = (key for key in _PRODUCT_IDS if key in product and product[key] not in (None, ""))
    id_key = next(given_ids, None)
    # A name in several languages is no display name, and stays an attribute.
    name_key = next((key for key in _PRODUCT_NAMES if _is_name(product.get(key))), None)
    return {
        "externalId": product.pop(id_key, None),
        "displayName": product.pop(name_key, None),
        "attributes": product,
    }


def _is_name(value: Any) -> bool:
    return type(value) in (str, int, float) and value != ""


def _deletions(values: list[Any]) -> Items:
    shaped, ids = ShapedRecords(), []
    for index, value in enumerate(values):
        try:
            ids.append(clean_external_id(value))
        except BadRecord as problem:
            shaped.rejections.append(Rejection(index, None, str(problem)))
    errors = [rejection.as_json() for rejection in shaped.rejections]
    return Items(len(values), shaped, errors, list(dict.fromkeys(ids)))


def _rows(rows: list[list[Any]], shaper: Shaper, first_index: int) -> Items:
    shaped = shaper.shape([row[1] for row in rows])
    errors = []
    for rejection in tuple(shaped.rejections):
        line, _, problem, possible_ids = rows[rejection.index]
        external_id = possible_ids[0] if len(possible_ids) == 1 else rejection.external_id
        message = f"line {line}: {problem or rejection.message}"
        error = Rejection(first_index + rejection.index, external_id, message)
        errors.append(error.as_json() | {"line": line})
        # A row whose cells have shifted may have any of these ids, so all count as seen.
        shaped.rejections += [Rejection(error.index, id_, message) for id_ in possible_ids]
    return Items(len(rows), shaped, errors)
