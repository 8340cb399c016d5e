"""A resource's attributes in full: any one of them, however long, a page at a time."""

import json
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from flask import Blueprint, render_template

from app.accounts.permissions import READ
from app.core.clock import now
from app.core.errors import NotFound
from app.core.paging import Paged, Paging, page_of
from app.core.text import storable
from app.dashboard.access import requires
from app.dashboard.connectors.readable import shown
from app.dashboard.forms import argument, requested_paging
from app.mirror.read.names import IdList, Listed
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.records.member_types import MEMBER_TYPES
from app.records.record import ID_SET_ATTRIBUTE, is_id_list

blueprint = Blueprint("attributes", __name__)

PAGE_SIZE = 100
_MOST_JSON_CHARACTERS = 100_000
_NO_SUCH_ATTRIBUTE = "This resource has no such attribute. It may have changed since."


@blueprint.get("/resources/<uuid:resource_id>/attributes")
@requires(READ)
def show(resource_id: UUID) -> str:
    reader, paging = Reader(), requested_paging(PAGE_SIZE)
    resource = reader.get(resource_id)
    attributes, path = resource.attributes, _requested_path()
    value = _value_at(attributes, path)
    wants_ids = path == [ID_SET_ATTRIBUTE.get(resource.resource_type)]
    named = named_ids(reader, resource, attributes, paging) if wants_ids else {}
    keys = sorted(value) if isinstance(value, dict) else None
    keys_or_indexes: Sequence[Any] = range(len(value)) if isinstance(value, list) else keys or ()
    return render_template(
        "resources/attribute.html",
        connector=shown(reader.connector(resource.connector_id)),
        resource=resource,
        path=path,
        value=value,
        listed=next(iter(named.values()), None),
        keys=page_of(keys_or_indexes, paging),
    )


def named_ids(
    reader: Reader, resource: ResourceRow, attributes: dict[str, Any], paging: Paging
) -> dict[str, Paged[Listed]]:
    """One page of its `members` or `groups`, by that name. Empty unless it has a list of ids."""
    name = ID_SET_ATTRIBUTE.get(resource.resource_type, "")
    ids = attributes.get(name) if name else None
    if not (ids and is_id_list(ids)):
        return {}
    whose = UUID(resource.connector_id), resource.resource_type
    [page] = reader.name_lists([IdList(*whose, ids, attributes.get(MEMBER_TYPES), paging, now())])
    return {name: page}


def start_of_json(attributes: dict[str, Any]) -> str:
    """Indented. No more is encoded than is shown."""
    pieces, length = [], 0
    for piece in json.JSONEncoder(indent=2, ensure_ascii=False).iterencode(attributes):
        pieces.append(piece[: _MOST_JSON_CHARACTERS - length])
        if (length := length + len(piece)) > _MOST_JSON_CHARACTERS:
            pieces.append("… Export the resource to see the rest.")
            break
    return storable("".join(pieces))


def _requested_path() -> list[Any]:
    """A JSON list of names and indexes, since a name may hold any separator."""
    try:
        path = json.loads(argument("path") or "[]")
    except (ValueError, RecursionError):
        path = None
    if not isinstance(path, list):
        raise NotFound(_NO_SUCH_ATTRIBUTE)
    return path


def _value_at(value: Any, path: Sequence[Any]) -> Any:
    for step in path:
        in_object = isinstance(value, dict) and isinstance(step, str) and step in value
        in_list = isinstance(value, list) and type(step) is int and 0 <= step < len(value)
        if not (in_object or in_list):
            raise NotFound(_NO_SUCH_ATTRIBUTE)
        value = value[step]
    return value
