"""The bodies that a source pushes. Only their envelopes are checked here; each item fails alone."""

from collections.abc import Iterator
from hashlib import sha256
from typing import Annotated, Any, ClassVar

from pydantic import ConfigDict, Field, SkipValidation, StrictBool

from app.collections.configs import shaper_for
from app.collections.warnings import SyncWarning
from app.connectors.models import Connector
from app.core.database import release_connection
from app.core.errors import Invalid
from app.core.validation import Schema, validate
from app.ingest.models import DELETE, DELTA, FULL, PushJob
from app.ingest.push.jobs import accept_job, prepare_job
from app.ingest.push.outbox import ITEM_FIELDS, MAX_ITEMS, pack
from app.ingest.record_shapes import PushedProduct, PushedRecord
from app.records.envelopes import ItemTexts, parse_batch
from app.records.record import RESOURCE_TYPE_PATTERN
from app.records.unknown_fields import tell_of_unknown_fields

PRODUCT = "product"
MAX_KEY_LENGTH = 255

ResourceType = Annotated[str, Field(pattern=f"^{RESOURCE_TYPE_PATTERN}$")]
# A request may hold any item, since one that lacks the shape fails alone.
Records = SkipValidation[list[PushedRecord | Any] | None]
Products = SkipValidation[list[PushedProduct | Any] | None]
ExternalIds = SkipValidation[list[str | int | Any] | None]


class Envelope(Schema):
    model_config = ConfigDict(extra="ignore")
    kind: ClassVar[str]

    resource_type: ResourceType | None = Field(
        None, description="Required with `resources`. Otherwise `product`."
    )

    def job_columns(self) -> dict[str, Any]:
        return {"kind": self.kind, "resource_type": self.resource_type or PRODUCT}


class DeltaBatch(Envelope):
    """Holds either `resources` or `products`: 1 to 100 items."""

    kind = DELTA

    resources: Records = Field(
        None,
        description="Records. Each replaces the stored one, and a bad one fails alone. Other "
        "fields than those below are not stored.",
    )
    products: Products = Field(
        None,
        description="In place of `resources`: flat objects, each with an id. Their other fields "
        "are attributes.",
    )


class FullBatch(DeltaBatch):
    """Holds either `resources` or `products`: 1 to 1000 items."""

    kind = FULL

    snapshot_id: str | None = Field(
        None,
        min_length=1,
        max_length=MAX_KEY_LENGTH,
        coerce_numbers_to_str=True,
        description="Batches that share it form one complete listing.",
    )
    final: StrictBool | None = Field(None, description="Closes the snapshot.")
    total_items: int | None = Field(
        None, ge=0, lt=2**63, strict=True, description="With `final`: the items in all its batches."
    )

    def job_columns(self) -> dict[str, Any]:
        return super().job_columns() | {
            "snapshot_name": self.snapshot_id,
            "final": bool(self.final),
            "total_items": self.total_items,
        }


class Deletions(Envelope):
    kind = DELETE

    external_ids: ExternalIds = Field(None, description="1 to 500.")


def read_batch(model: type[Envelope], body: bytes) -> Any:
    """The `document` for `accept_batch`."""
    return parse_batch(body, ITEM_FIELDS, MAX_ITEMS[model.kind])


def accept_batch(
    connector: Connector, model: type[Envelope], body: bytes, document: Any, key: str | None
) -> PushJob:
    """`document` is the parsed `body`, and `key` the request's idempotency key."""
    if not isinstance(document, dict):
        raise Invalid.field("body", "must be an object")
    if key is not None and (len(key) > MAX_KEY_LENGTH or not key.isprintable()):
        raise Invalid.field("Idempotency-Key", f"must be at most {MAX_KEY_LENGTH} characters")
    known = {field.alias for field in model.model_fields.values()} - set(ITEM_FIELDS)
    envelope = validate(model, {name: document[name] for name in known & document.keys()})
    name = "externalIds" if model is Deletions else _name_of_items(envelope, document)
    items, limit = document.get(name), MAX_ITEMS[model.kind]
    if not isinstance(items, list | ItemTexts) or not 1 <= len(items) <= limit:
        found = f", not {len(items)}" if isinstance(items, list | ItemTexts) else ""
        raise Invalid.field(name, f"must be a list of 1 to {limit} items{found}")
    job = PushJob(total=len(items), **envelope.job_columns())
    if isinstance(items, ItemTexts):
        # Checking them may take seconds.
        release_connection()
        items = list(items.outlines())
    # Judged here, since the outbox may keep only what the attribute rules leave of an item.
    if name == "resources" and (message := tell_of_unknown_fields(items)):
        job.warnings = [SyncWarning("unknown_fields", message).as_json()]
    if key:
        job.idempotency_key, job.request_digest = key, sha256(model.kind.encode() + body).digest()
    prepare_job(connector, job)
    return accept_job(job, _pages(connector, job, body))


def _pages(connector: Connector, job: PushJob, body: bytes) -> Iterator[bytes]:
    """Lazy, so that the rules are read under `accept_job`'s lock, for which a scrub waits."""
    yield pack(job, body, shaper_for(connector, job.resource_type))


def _name_of_items(envelope: Envelope, document: dict[str, Any]) -> str:
    if document.get("products") is None:
        if document.get("resources") is None:
            raise Invalid.field("resources", "is required, unless there is `products`")
        if envelope.resource_type is None:
            raise Invalid.field("resourceType", "is required with `resources`")
        return "resources"
    if document.get("resources") is not None:
        raise Invalid.field("products", "cannot be sent together with `resources`")
    if envelope.resource_type not in (None, PRODUCT):
        raise Invalid.field("resourceType", "must be product, or left out, with `products`")
    return "products"
