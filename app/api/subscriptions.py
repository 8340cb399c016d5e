from datetime import datetime
from typing import Any, Literal
from uuid import UUID

from pydantic import Field

from app.accounts.permissions import ADMIN
from app.api.connectors import Rotation
from app.core import json_codec
from app.core.clock import parse_duration
from app.core.paging import Paged
from app.core.validation import Schema
from app.mirror.log.change_types import ChangeType
from app.outbound.subscriptions import store
from app.outbound.subscriptions.attempts import list_attempts
from app.outbound.subscriptions.health import standing_of
from app.outbound.subscriptions.models import Attempt, Subscription
from app.outbound.subscriptions.store import NewSubscription, SubscriptionChanges, WithSecret
from app.web.inputs import PageQuery
from app.web.instants import Instant
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Subscriptions", __name__)

_ALL = "/api/subscriptions"
_ONE = f"{_ALL}/<subscription_id>"


class WatchedGroupView(View):
    connector: str
    external_id: str


class SubscriptionProblemView(View):
    code: Literal[
        "failing", "behind", "gone", "gave_up", "expired", "out_of_step", "source_missing"
    ]
    message: str


class SubscriptionView(View):
    id: UUID
    name: str
    host: str = Field(description="All that is shown of the address.")
    collections: list[str] | None
    types: list[ChangeType] | None
    groups: list[WatchedGroupView]
    status: Literal["active", "failing", "paused"]
    paused: bool
    paused_because: Literal["admin", "gone", "gave_up", "expired"] | None
    problems: list[SubscriptionProblemView] = Field(description="Those that need a person.")
    behind_since: datetime | None = Field(
        description="The time of the oldest change that it has not got past. Null if there is none."
    )
    failing_since: datetime | None
    last_error: str | None
    next_attempt_at: datetime | None = Field(description="While it is failing.")
    last_delivered_at: datetime | None
    created_at: datetime


class SubscriptionWithSecret(SubscriptionView):
    secret: str = Field(description="Shown this once. It verifies deliveries.")


class SentView(View):
    body: dict[str, Any] | None = Field(
        description="Null where it might hold what has since been excluded or erased."
    )


class AnswerView(View):
    status: int
    body: str | None = Field(description="Its first 1,000 characters, without secrets.")


class AttemptView(View):
    id: UUID
    change_id: UUID = Field(description="Also the `webhook-id` header.")
    type: ChangeType | Literal["subscription.test"]
    status: Literal["delivered", "failed"]
    attempt: int
    sent_at: datetime
    duration_ms: int
    request: SentView
    response: AnswerView | None = Field(description="Null if there was none.")
    error: str | None


class SubscriptionTestView(View):
    ok: bool
    message: str
    delivery: AttemptView


class AttemptQuery(PageQuery):
    status: Literal["delivered", "failed"] | None = None


class Replay(Schema):
    since: Instant = Field(description="Without an offset, it is in UTC.")


@blueprint.operation(f"GET {_ALL}", ADMIN, returns=PagedList[SubscriptionView], strict=True)
def list_subscriptions(query: PageQuery) -> Paged[SubscriptionView]:
    """List the subscriptions"""
    found = store.list_subscriptions(query.paging)
    return Paged([_shown(one) for one in found.items], found.total, found.paging)


@blueprint.operation(
    f"POST {_ALL}", ADMIN, returns={201: SubscriptionWithSecret}, errors=[409], strict=True
)
def create_subscription(body: NewSubscription) -> SubscriptionWithSecret:
    """Subscribe an application to changes

    It gets those that follow, in order, each as a POST signed by Standard Webhooks.
    """
    return _with_secret(store.create_subscription(body))


@blueprint.operation(f"GET {_ONE}", ADMIN, returns=SubscriptionView, strict=True)
def get_subscription(subscription_id: UUID) -> SubscriptionView:
    """Get a subscription"""
    return _shown(store.get_subscription(subscription_id))


@blueprint.operation(f"PATCH {_ONE}", ADMIN, returns=SubscriptionView, errors=[409], strict=True)
def update_subscription(subscription_id: UUID, body: SubscriptionChanges) -> SubscriptionView:
    """Change, pause or resume a subscription"""
    return _shown(store.update_subscription(subscription_id, body))


@blueprint.operation(f"DELETE {_ONE}", ADMIN, strict=True)
def delete_subscription(subscription_id: UUID) -> None:
    """Delete a subscription, with its deliveries"""
    store.delete_subscription(subscription_id)


@blueprint.operation(f"GET {_ONE}/deliveries", ADMIN, returns=PagedList[AttemptView], strict=True)
def list_deliveries(subscription_id: UUID, query: AttemptQuery) -> Paged[AttemptView]:
    """List a subscription's requests with their answers, newest first"""
    failed = None if query.status is None else query.status == "failed"
    found = list_attempts(store.get_subscription(subscription_id).id, query.paging, failed)
    return Paged([_attempt(one) for one in found.items], found.total, found.paging)


@blueprint.operation(f"POST {_ONE}/test", ADMIN, returns=SubscriptionTestView, strict=True)
def send_test(subscription_id: UUID) -> SubscriptionTestView:
    """Send a test message now"""
    sent = _attempt(store.send_test(subscription_id))
    message = sent.error or "The test was delivered."
    return SubscriptionTestView(ok=sent.error is None, message=message, delivery=sent)


@blueprint.operation(f"POST {_ONE}/replay", ADMIN, returns=SubscriptionView, strict=True)
def replay(subscription_id: UUID, body: Replay) -> SubscriptionView:
    """Send every change since a time again

    They keep their ids. It skips nothing that is still to be sent, and goes on if it had stopped.
    """
    return _shown(store.replay(subscription_id, body.since))


@blueprint.operation(f"POST {_ONE}/in-step", ADMIN, returns=SubscriptionView, strict=True)
def note_in_step(subscription_id: UUID) -> SubscriptionView:
    """Say that its application has read its groups' members again

    That ends the problem `out_of_step`.
    """
    return _shown(store.note_in_step(subscription_id))


@blueprint.operation(
    f"POST {_ONE}/secret/rotate", ADMIN, returns=SubscriptionWithSecret, strict=True
)
def rotate_secret(subscription_id: UUID, body: Rotation) -> SubscriptionWithSecret:
    """Replace the signing secret

    During the overlap, each delivery has a signature for both.
    """
    return _with_secret(store.rotate_secret(subscription_id, parse_duration(body.overlap)))


def _shown(subscription: Subscription) -> SubscriptionView:
    standing = standing_of(subscription)
    derived = {
        "collections": [one.name for one in standing.collections or ()] or None,
        "groups": standing.groups,
        "status": standing.status,
        "paused": standing.status == "paused",
        "problems": standing.problems,
        "behind_since": standing.behind_since,
        "next_attempt_at": subscription.due_at if standing.status == "failing" else None,
    }
    stored = {n: getattr(subscription, n) for n in SubscriptionView.model_fields.keys() - derived}
    return SubscriptionView.model_validate(stored | derived)


def _with_secret(made: WithSecret) -> SubscriptionWithSecret:
    return SubscriptionWithSecret(**dict(_shown(made.subscription)), secret=made.secret)


def _attempt(attempt: Attempt) -> AttemptView:
    status, body = attempt.response_status, attempt.request_body
    derived = {
        "status": "failed" if attempt.error else "delivered",
        "request": SentView(body=json_codec.loads(body) if body else None),
        "response": AnswerView(status=status, body=attempt.response_body) if status else None,
    }
    stored = {name: getattr(attempt, name) for name in AttemptView.model_fields.keys() - derived}
    return AttemptView.model_validate(stored | derived)
