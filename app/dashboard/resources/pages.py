"""Browsing, searching and exporting a connector's resources, and one resource's page."""

from collections.abc import Iterator
from typing import Any
from uuid import UUID

from flask import Blueprint, Response, render_template, stream_with_context

from app.accounts.permissions import READ
from app.core.database import current_scope, enter_scope
from app.core.errors import Invalid
from app.dashboard.access import requires
from app.dashboard.connectors.readable import shown
from app.dashboard.forms import argument, requested_paging
from app.dashboard.navigation import ConnectorTab
from app.dashboard.resources.differences import readable_changes
from app.mirror.collections import readable_connector
from app.mirror.log.history import resource_history
from app.mirror.models import Resource
from app.mirror.read.export import MEDIA_TYPES, export_resources
from app.mirror.read.memberships import groups_of, members_of
from app.mirror.read.query import ResourceFilter, get_resource, list_resources
from app.records.record import GROUP, USER

blueprint = Blueprint("resources", __name__)
blueprint.add_app_template_filter(readable_changes)
tabs = [ConnectorTab("Resources", "dashboard.resources.index", 20, when_shared=True)]

_SHORT_LIST = 10


@blueprint.get("/connectors/<uuid:connector_id>/resources")
@requires(READ)
def index(connector_id: UUID) -> str:
    readable = readable_connector(connector_id)
    collections = readable.of_type(argument("type") or None)
    return render_template(
        "resources/index.html",
        connector=shown(readable),
        collections=readable.collections,
        resources=list_resources(collections, _wanted(), requested_paging(50)),
    )


@blueprint.get("/connectors/<uuid:connector_id>/export")
@requires(READ)
def export(connector_id: UUID) -> Response:
    readable = readable_connector(connector_id)
    file_format = argument("format") or "csv"
    if file_format not in MEDIA_TYPES:
        raise Invalid.field("format", f"must be {' or '.join(MEDIA_TYPES)}")
    collections = readable.of_type(argument("type") or None)
    chunks, scope = export_resources(collections, _wanted(), file_format), current_scope()

    def stream() -> Iterator[bytes]:
        # The request's session, and its scope with it, may have ended before the body is read.
        enter_scope(scope)
        yield from chunks

    source = readable.own.slug if readable.own else "shared"
    content = collections[0].resource_type if len(collections) == 1 else "resources"
    disposition = f'attachment; filename="{source}-{content}.{file_format}"'
    return Response(
        stream_with_context(stream()),
        content_type=MEDIA_TYPES[file_format],
        headers={"Content-Disposition": disposition},
    )


@blueprint.get("/resources/<uuid:resource_id>")
@requires(READ)
def show(resource_id: UUID) -> str:
    resource = get_resource(resource_id)
    readable = readable_connector(resource.connector_id)
    history_page = requested_paging(_SHORT_LIST, "history")
    return render_template(
        "resources/show.html",
        connector=shown(readable),
        resource=resource,
        history=resource_history(resource_id, history_page) if readable.own else None,
        **_memberships(resource),
    )


def _wanted() -> ResourceFilter:
    return ResourceFilter(argument("search"), {"true": True, "false": False}.get(argument("stale")))


def _memberships(resource: Resource) -> dict[str, Any]:
    nested = argument("nested") == "true"
    lists = {}
    if resource.resource_type == GROUP:
        lists["members"] = members_of(resource, nested, requested_paging(_SHORT_LIST, "members"))
    if resource.resource_type in (USER, GROUP):
        lists["groups"] = groups_of(resource, nested, requested_paging(_SHORT_LIST, "groups"))
    return {"memberships": lists, "nested": nested}
