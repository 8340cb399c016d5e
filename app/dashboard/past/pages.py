"""The two tabs of a group's page that look back, and the timeline's CSV file."""

from collections.abc import Callable
from typing import Any
from uuid import UUID

from flask import Blueprint, Response, render_template

from app.accounts.permissions import READ
from app.collections.cron import time_zones
from app.collections.questions import export_periods, memberships_of
from app.core.errors import Invalid, NotFound
from app.dashboard.access import requires
from app.dashboard.connectors.readable import shown
from app.dashboard.forms import requested_paging
from app.dashboard.past.question import Question
from app.dashboard.past.timeline import Timeline
from app.dashboard.resources.known import known_as
from app.mirror.read.exports.export import MEDIA_TYPES
from app.mirror.read.past.past_reader import PastOf
from app.mirror.read.reader import Reader
from app.records.record import GROUP

blueprint = Blueprint("past", __name__, url_prefix="/resources/<uuid:resource_id>")

_PAGE_SIZE = 50


@blueprint.get("/members-then")
@requires(READ)
def members_then(resource_id: UUID) -> str:
    return _page("past/members_then.html", resource_id, _members_then)


@blueprint.get("/timeline")
@requires(READ)
def timeline(resource_id: UUID) -> str:
    return _page("past/timeline.html", resource_id, _periods)


@blueprint.get("/timeline.csv")
@requires(READ)
def export(resource_id: UUID) -> Response:
    past, question = PastOf(resource_id), Question.requested()
    known = Timeline.of(question.span(), past.begins_at)
    if known.is_unknown:
        raise Invalid("Nothing is known of that time, since the past begins later.")
    file_name, content = export_periods(past, known.span, question.nested, for_excel=True)
    headers = {"Content-Disposition": f'attachment; filename="{file_name}"'}
    return Response(content, content_type=MEDIA_TYPES["csv"], headers=headers)


def _page(
    template: str, resource_id: UUID, answer_to: Callable[[Question, PastOf], dict[str, Any]]
) -> str:
    group, question = known_as(resource_id), Question.requested()
    if group.resource_type != GROUP:
        raise Invalid("Only a group has members.")
    context: dict[str, Any] = {"group": group, "connector": shown(group.readable)}
    try:
        past = None if group.is_shared else PastOf(resource_id)
    except NotFound:
        # It was deleted before the past began, so only its history knows it.
        past = None
    if past is None:
        return render_template("past/none.html", **context)
    try:
        context |= answer_to(question, past)
    except Invalid as mistake:
        context["mistake"] = mistake.message
    return render_template(
        template,
        question=question,
        zones=sorted(time_zones()),
        hides_members=group.fate is None and Reader().get(resource_id).hides_members,
        begins_at=past.begins_at,
        freshness=memberships_of(group.readable.id).freshness(),
        **context,
    )


def _members_then(question: Question, past: PastOf) -> dict[str, Any]:
    instant = question.instant()
    if instant < past.begins_at:
        return {"instant": instant}
    reader = past.at(instant)
    if (then := reader.group_then(past.external_id)) is None:
        return {"instant": instant}
    # Not brief, since only a whole row says who was inactive then.
    members = reader.members_of(then, question.nested, requested_paging(_PAGE_SIZE))
    return {"instant": instant, "then": then, "members": members}


def _periods(question: Question, past: PastOf) -> dict[str, Any]:
    known = Timeline.of(question.span(), past.begins_at)
    if known.is_unknown:
        return {"timeline": known}
    periods = past.periods(known.span, question.nested, requested_paging(_PAGE_SIZE))
    return {"timeline": known, "periods": periods}
