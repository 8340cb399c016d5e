"""Browsing, searching and exporting a connector's resources, and one resource's page."""

from collections.abc import Iterable
from itertools import product
from typing import Any
from uuid import UUID

from flask import Blueprint, Response, render_template
from flask.typing import ResponseReturnValue

from app.accounts.permissions import READ
from app.collections.questions import collections_for
from app.core.errors import NotFound
from app.core.paging import Paging
from app.dashboard.access import requires
from app.dashboard.change_log.news import joins_and_leaves
from app.dashboard.collections.held_losses import describe
from app.dashboard.connectors.readable import shown
from app.dashboard.forms import argument, requested_paging
from app.dashboard.navigation import ConnectorTab
from app.dashboard.resources.attributes import named_ids, start_of_json
from app.dashboard.resources.exporting import download
from app.dashboard.resources.memberships import memberships_of
from app.mirror.read.names import Named
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow
from app.mirror.read.shown import WHOLE
from app.records.profiles.mapping import STANDARD_FIELDS
from app.records.record import GROUP, USER

blueprint = Blueprint("resources", __name__)
tabs = [ConnectorTab("Resources", "dashboard.resources.index", 20, when_shared=True)]

_SHORT_LIST = 10
_NAMED_IN_HISTORY = Paging(page_size=20)


@blueprint.app_template_global()
def resource_names(
    connector_id: UUID, resource_types: Iterable[str | None], external_ids: Iterable[str | None]
) -> dict[tuple[str, str], Named]:
    """For the macros `by_id` and `sample`. It is a query, so call it once for a whole list."""
    types, ids = set(filter(None, resource_types)), set(filter(None, external_ids))
    return Reader().name_ids(connector_id, product(types, ids))


@blueprint.get("/connectors/<uuid:connector_id>/resources")
@requires(READ)
def index(connector_id: UUID) -> str:
    reader = Reader()
    readable = reader.connector(connector_id)
    collections = readable.of_type(argument("type") or None)
    return render_template(
        "resources/index.html",
        connector=shown(readable),
        collections=readable.collections,
        resources=reader.matching(collections, _query(), requested_paging(50)),
    )


@blueprint.get("/connectors/<uuid:connector_id>/export")
@requires(READ)
def export(connector_id: UUID) -> Response:
    own = Reader().connector(connector_id).own
    asked = collections_for(connector_id, argument("type") or None)
    return download(asked, _query(), WHOLE, own.slug if own else "shared")


@blueprint.get("/resources/<uuid:resource_id>")
@requires(READ)
def show(resource_id: UUID) -> ResponseReturnValue:
    reader, history_page = Reader(), requested_paging(_SHORT_LIST, "history")
    try:
        resource = reader.get(resource_id)
    except NotFound:
        return _departed(reader, resource_id, history_page)
    readable, attributes = reader.connector(resource.connector_id), resource.attributes
    held = reader.held_change(resource)
    has_joins = readable.own and resource.resource_type in (USER, GROUP)
    return render_template(
        "resources/show.html",
        connector=shown(readable),
        resource=resource,
        attributes=attributes,
        as_json=start_of_json(attributes),
        named=named_ids(reader, resource, attributes, Paging(page_size=_SHORT_LIST)),
        history=readable.own and reader.named_history(resource_id, history_page, _NAMED_IN_HISTORY),
        joins=joins_and_leaves(resource_id) if has_joins else None,
        is_change_held=held is not None,
        # Like history, what the change would be is no part of a share.
        losses=describe(reader, [held])[0] if held and readable.own else None,
        **_profile(reader, resource),
        **memberships_of(reader, resource),
    )


def _departed(reader: Reader, resource_id: UUID, history_page: Paging) -> ResponseReturnValue:
    """The page of a resource of which only history is left. No other workspace has that."""
    [last] = reader.history(resource_id, Paging(page_size=1)).items
    collection = reader.collection(last.collection_id)
    connector, resource_type = (
        reader.connector(collection.connector_id).own,
        collection.resource_type,
    )
    whose = {"connector": connector, "resource_type": resource_type, "last": last}
    if last.action == "erased":
        return render_template("resources/erased.html", **whose), 404
    return render_template(
        "resources/departed.html",
        successor=reader.find(collection.connector_id, resource_type, last.external_id),
        history=reader.named_history(resource_id, history_page, _NAMED_IN_HISTORY),
        joins=joins_and_leaves(resource_id) if resource_type in (USER, GROUP) else None,
        **whose,
    )


def _query() -> Query:
    return Query(argument("search"), {"true": True, "false": False}.get(argument("stale")))


def _profile(reader: Reader, resource: ResourceRow) -> dict[str, Any]:
    standard = STANDARD_FIELDS.get(resource.resource_type, ())
    own_fields = {name: value for name, value in resource.profile.items() if name not in standard}
    if resource.resource_type != USER:
        return {"own_fields": own_fields}
    return {
        "own_fields": own_fields,
        "manager": reader.manager_of(resource),
        "reports": reader.reports_of(resource, requested_paging(_SHORT_LIST, "reports")),
    }
