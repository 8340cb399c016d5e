"""One resource by its external id: from Redis, else the mirror, else the upstream."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from redis import RedisError

from app.accounts import audit
from app.collections.config_fields import fields_of_config
from app.collections.configs import find_config, shaper_for
from app.collections.filters import RecordFilter
from app.connectors.models import Connector
from app.connectors.store import find_connector
from app.connectors.upstream import open_upstream
from app.core import json_codec
from app.core.clock import iso, now
from app.core.database import db
from app.core.errors import NotFound
from app.mirror.collections import readable_connector
from app.mirror.models import Resource
from app.mirror.read import cache
from app.mirror.read.cache import Answer
from app.mirror.read.query import find_resource, resource_json
from app.records.record import BadRecord, Record, clean_external_id, is_resource_type
from app.records.shaper import Shaper
from app.upstreams.base import Upstream
from app.upstreams.errors import UpstreamError

_NOBODY_HAS_IT = "There is no such resource."


@dataclass(frozen=True)
class Lookup:
    resource_type: str
    external_id: str
    # Ask the upstream, whatever is cached or mirrored.
    refresh: bool = False
    # Give a stale resource rather than none.
    allow_stale: bool = False


def look_up(connector_reference: str, wanted: Lookup) -> Answer:
    """Gives the resource as JSON. Raises NotFound, or UpstreamError."""
    _require_possible(wanted)
    connector = find_connector(connector_reference)
    if connector is None:
        # The reader of a share gets the mirror alone: the cache may hold the upstream's answers.
        shared = readable_connector(connector_reference)
        shared.of_type(wanted.resource_type)
        return _from_mirror(shared.id, wanted)
    connector_id = connector.id
    # Waiting for another caller's fetch must not hold a connection.
    db.session.rollback()
    key = cache.cache_key(connector_id, wanted.resource_type, wanted.external_id)
    try:
        return cache.read_through(
            connector_id, key, lambda: _load(connector, wanted), wanted.refresh
        )
    except NotFound:
        resource = wanted.allow_stale and _mirrored(connector_id, wanted)
        # A live one was passed over for a reason: the upstream denies it, or nothing syncs it.
        if not resource or not resource.stale_since:
            raise
        return Answer(json_codec.dumps(resource_json(resource)))


def clear_cache(connector: Connector) -> None:
    try:
        cache.forget_connector(connector.id)
    except RedisError:
        raise cache.CacheUnavailable("Redis is unavailable, so nothing was cleared.") from None
    audit.record("cache_cleared", connector.id)
    db.session.commit()


def _require_possible(wanted: Lookup) -> None:
    try:
        clean_external_id(wanted.external_id)
    except BadRecord:
        raise NotFound(_NOBODY_HAS_IT) from None
    if not is_resource_type(wanted.resource_type):
        raise NotFound(_NOBODY_HAS_IT)


def _mirrored(connector_id: UUID, wanted: Lookup) -> Resource | None:
    return find_resource(connector_id, wanted.resource_type, wanted.external_id)


def _from_mirror(connector_id: UUID, wanted: Lookup) -> Answer:
    resource = _mirrored(connector_id, wanted)
    if resource is None or (resource.stale_since and not wanted.allow_stale):
        raise NotFound(_NOBODY_HAS_IT)
    return Answer(json_codec.dumps(resource_json(resource)))


def _load(connector: Connector, wanted: Lookup) -> Answer:
    config = find_config(connector.id, wanted.resource_type)
    resource = _mirrored(connector.id, wanted)
    mirrored = resource and resource_json(resource)
    # Without a config, nothing keeps a pulled type's resources current.
    kept_current = config is not None or not connector.kind.pulled
    trusted = mirrored if mirrored and kept_current and not mirrored["staleSince"] else None
    if trusted and not wanted.refresh:
        return Answer(json_codec.dumps(trusted))
    with open_upstream(connector) as upstream:
        if upstream.can_fetch(wanted.resource_type):
            connector_id = connector.id
            rules = fields_of_config(config, connector.type).filter_rules
            shaper = shaper_for(connector, wanted.resource_type)
            cache.note_fetch(connector_id, wanted.resource_type, wanted.external_id)
            record = _fetch(upstream, wanted, shaper, RecordFilter(rules, connector_id))
            trusted = _as_resource(record, connector_id, wanted, mirrored or {}) if record else None
    if not trusted:
        raise NotFound(_NOBODY_HAS_IT)
    return Answer(json_codec.dumps(trusted))


def _fetch(
    upstream: Upstream[Any], wanted: Lookup, shaper: Shaper, record_filter: RecordFilter
) -> Record | None:
    db.session.rollback()
    raw = upstream.fetch(wanted.resource_type, wanted.external_id)
    if raw is None:
        return None
    try:
        record = shaper.shape_one(raw)
    except BadRecord as problem:
        raise UpstreamError(f"The upstream's record cannot be used: {problem}.") from None
    # An answer to an alias would be cached under a key that no write would ever drop.
    if record.external_id != wanted.external_id:
        return None
    return record if record_filter.split([record])[0] else None


def _as_resource(
    record: Record, connector_id: UUID, wanted: Lookup, mirrored: dict[str, Any]
) -> dict[str, Any]:
    return {
        "id": mirrored.get("id"),
        "connectorId": str(connector_id),
        "resourceType": wanted.resource_type,
        **record.as_json(),
        "syncHash": record.sync_hash.hex(),
        "staleSince": None,
        "syncedAt": iso(now()),
        "createdAt": mirrored.get("createdAt"),
        "updatedAt": mirrored.get("updatedAt"),
    }
