from datetime import datetime
from typing import Annotated, Any, Literal
from uuid import UUID

from flask import Response, current_app, request
from flask.blueprints import BlueprintSetupState
from pydantic import Field

from app.accounts.permissions import ADMIN, FEED
from app.api.connectors import CONNECTOR
from app.api.resources import FreshnessView, ResourceView
from app.connectors.store import get_connector
from app.core.errors import Forbidden, Unavailable
from app.feed import aggregates, reset
from app.feed.events import event_stream
from app.feed.pull import DEFAULT_LIMIT, MAX_LIMIT, pull
from app.feed.watcher import Watcher
from app.records.record import RESOURCE_TYPE_PATTERN
from app.web.inputs import MAX_PAGE_SIZE, ConnectorReference, PageQuery, QueryString, ResourceType
from app.web.outputs import ErrorAnswer, PagedList, View, json_response
from app.web.routing import ANY_TOKEN, ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Change feed", __name__)

_PULL = "/sync/v1/pull"


class ReadOnlyAggregate(Forbidden):
    code = "READ_ONLY_AGGREGATE"


class TenantQuery(QueryString):
    tenant_id: str | None = Field(None, description="If given, it must be the workspace's id.")


class PullQuery(TenantQuery):
    aggregate: str = Field(
        pattern=rf"^[^.]{{1,100}}\.{RESOURCE_TYPE_PATTERN}$",
        description="A connector's slug, a dot and a resource type.",
        examples=["hr.user"],
    )
    cursor: str = Field("null", description="The last `nextCursor`. `null` starts a snapshot.")
    limit: int = Field(DEFAULT_LIMIT, ge=1, le=MAX_LIMIT)
    full_sync: bool = Field(False, description="Start a snapshot, whatever the cursor.")


class AggregatesQuery(TenantQuery, PageQuery):
    page_size: int = Field(MAX_PAGE_SIZE, ge=1, le=MAX_PAGE_SIZE)


class ResetQuery(QueryString):
    type: ResourceType | None = Field(None, description="Without it, every resource type.")


class EntityView(ResourceView):
    etag: str = Field(description="Differs after every change of the resource.")
    withheld: list[str] | None = Field(
        None,
        description="Only if the token's `fields` leave out a list that replicas decide by: a "
        "group's `members`, a user's `groups` or a role's `permissions`.",
    )


class _ChangeView(View):
    aggregate: str
    event_id: UUID
    seq: int
    occurred_at: datetime


class UpsertView(_ChangeView):
    type: Literal["upsert"]
    entity: EntityView


class DeleteView(_ChangeView):
    type: Literal["delete"]
    entity_id: UUID
    external_id: str


class FeedPageView(View):
    changes: list[Annotated[UpsertView | DeleteView, Field(discriminator="type")]]
    next_cursor: str
    complete: bool
    freshness: FreshnessView


class PullAnswer(View):
    data: FeedPageView


class AggregateView(View):
    name: str
    direction: Literal["server_to_client"] = "server_to_client"
    conflict_policy: Literal["server_wins"] = "server_wins"
    partition_key: Literal["tenantId"] = "tenantId"
    pull_endpoint: str
    schema_version: int = 1
    owner_attribute: str | None = Field(description="Set if the token sees only its subject's.")
    except_status: list[str] | None = Field(
        description="Set if the token does not see records with these statuses."
    )
    seq: int = Field(description="The position of the latest change.")


class AggregatePagedList(PagedList[AggregateView]):
    tenant_id: UUID
    subject: str | None


class FeedReset(View):
    aggregates: list[str]


@blueprint.record_once
def _add_watcher(state: BlueprintSetupState) -> None:
    state.app.extensions["feed_watcher"] = Watcher(state.app)  # type: ignore[arg-type]


@blueprint.operation(
    f"GET {_PULL}",
    FEED,
    returns={200: PullAnswer, 304: None},
    errors=[404, 410],
    headers={"If-None-Match": "The last `ETag`. If there is nothing new, the answer is a 304."},
)
def pull_changes(query: PullQuery) -> Response:
    """Pull an aggregate's changes

    Follow `nextCursor` until `complete`, and keep it for the next pull. After a 410, pull without
    a cursor and replace your copy.
    """
    aggregates.admit(current_bearer(), query.tenant_id)
    cursor = None if query.full_sync or query.cursor == "null" else query.cursor
    page = pull(current_bearer(), query.aggregate, cursor, query.limit)
    known = any(map(page.is_known_from, request.if_none_match.as_set(include_weak=True)))
    response = Response(status=304) if known else json_response({"data": page.as_json()})
    response.set_etag(page.etag, weak=True)
    return response


@blueprint.operation("GET /sync/v1/aggregates", FEED, returns=AggregatePagedList, errors=[404])
def list_aggregates(query: AggregatesQuery) -> AggregatePagedList:
    """List the aggregates that this token may follow"""
    bearer = current_bearer()
    aggregates.admit(bearer, query.tenant_id)
    heads = query.page_of(aggregates.current_catalog().offered_to(bearer))
    return AggregatePagedList(
        data=[_describe(head) for head in heads.items],
        page=query.page,
        page_size=query.page_size,
        total=heads.total,
        tenant_id=bearer.workspace_id,
        subject=bearer.subject,
    )


def _describe(head: aggregates.Head) -> AggregateView:
    sight = aggregates.sight_for(current_bearer(), head.name)
    return AggregateView(
        name=head.name,
        pull_endpoint=f"{request.script_root}{_PULL}?aggregate={head.name}",
        owner_attribute=sight.owner.attribute if sight.owner else None,
        except_status=list(sight.except_status) or None,
        seq=head.position,
    )


@blueprint.operation(
    "GET /sync/v1/events", FEED, returns={200: ("text/event-stream",)}, errors=[404]
)
def stream_events(query: TenantQuery) -> Response:
    """Learn when to pull, through Server-Sent Events

    The stream opens with a `change` for each aggregate. `resync` and `suspended` may follow too.
    """
    aggregates.admit(current_bearer(), query.tenant_id)
    watcher: Watcher = current_app.extensions["feed_watcher"]
    if watcher.stream_count >= watcher.max_streams:
        raise Unavailable("This web process has no room for another event stream.")
    return Response(
        event_stream(watcher, current_bearer()),
        mimetype="text/event-stream",
        # Otherwise nginx buffers the events.
        headers={"X-Accel-Buffering": "no"},
    )


@blueprint.operation("POST /sync/v1/push", ANY_TOKEN, returns={403: ErrorAnswer})
def refuse_push() -> None:
    """Be refused: every aggregate is read-only"""
    raise ReadOnlyAggregate("Aggregates are read-only. Change the record in its upstream.")


@blueprint.operation(f"POST {CONNECTOR}/feed/reset", ADMIN, returns=FeedReset)
def reset_feed(connector_id: ConnectorReference, query: ResetQuery) -> dict[str, Any]:
    """Reset a connector's feed

    Every cursor given so far answers `sync_stale`, so every follower takes a new snapshot.
    """
    return {"aggregates": reset.reset_feed(get_connector(connector_id), query.type)}
