"""The Directory's page, and its exports."""

from typing import Any

from flask import Blueprint, Response, render_template, url_for
from flask.typing import ResponseReturnValue
from htmx_flask import request

from app.accounts.permissions import READ
from app.collections.questions import collections_for
from app.core.errors import Invalid, NotFound, Unavailable
from app.dashboard.access import requires
from app.dashboard.connectors.readable import connector_names
from app.dashboard.directory.answer import answer_to, groups_named_like, groups_with_id
from app.dashboard.directory.choices import choices_for
from app.dashboard.directory.columns import label_of
from app.dashboard.directory.conditions import OPERATORS, Condition
from app.dashboard.directory.curl import curl_command
from app.dashboard.directory.offers import offers_for
from app.dashboard.directory.question import Question, mistakes_in
from app.dashboard.forms import requested_paging
from app.dashboard.navigation import MenuEntry
from app.dashboard.resources.exporting import download
from app.mirror.models import Collection
from app.mirror.read.queries.matches import QueryTimeout

blueprint = Blueprint("directory", __name__)
menu = [MenuEntry("Directory", "dashboard.directory.index", 15, "search", "mirror", shortcut="/")]

blueprint.add_app_template_filter(label_of, "column_label")
blueprint.add_app_template_global(OPERATORS.items, "condition_operators")
blueprint.add_app_template_global(Condition, "blank_condition")

_PAGE_SIZE = 50


@blueprint.get("/directory")
@requires(READ)
def index() -> ResponseReturnValue:
    question, everything = _requested(), collections_for(None).collections
    connectors = connector_names(everything)
    if request.htmx:
        return _results_alone(question, everything, connectors)
    results, status = _results(question)
    page = render_template(
        "directory/index.html",
        question=question,
        connectors=connectors,
        choices=choices_for(everything, connectors, question.given),
        offers=offers_for(_chosen(everything, question)),
        **results,
    )
    return page, status


@blueprint.get("/directory/export")
@requires(READ)
def export() -> Response:
    question = _requested()
    selection = question.selection()
    asked = collections_for(*question.where)
    return download(asked, selection.query, selection.shown, "directory")


def _requested() -> Question:
    return Question.read(request.query_string.decode(errors="replace"))


def _results_alone(
    sent: Question, everything: list[Collection], connectors: dict[str, str]
) -> ResponseReturnValue:
    """Always a 200: with an error's status, htmx would tell of a failure and show nothing."""
    earlier = Question.read((request.htmx.current_url or "").partition("?")[2])
    question = sent.following(earlier)
    results, _ = _results(question)
    # Sampling is too slow for every key.
    if question.where != earlier.where:
        results["offers"] = offers_for(_chosen(everything, question))
    page = render_template(
        "directory/results.html", question=question, connectors=connectors, **results
    )
    return page, {"HX-Push-Url": question.address()}


def _results(question: Question) -> tuple[dict[str, Any], int]:
    try:
        return _answered(question), 200
    except Invalid as error:
        return {"mistakes": mistakes_in(error)}, error.status
    except (NotFound, Unavailable, QueryTimeout) as error:
        return {"failure": error}, error.status


def _answered(question: Question) -> dict[str, Any]:
    selection, paging = question.selection(), requested_paging(_PAGE_SIZE)
    asked = collections_for(*question.where)
    groups = groups_with_id(asked, selection.member_of) if selection.member_of else []
    if selection.member_of and not groups:
        return {"suggested_groups": groups_named_like(asked, selection.member_of)}
    asked.check(selection.query)
    page = {"page": str(paging.page)} if paging.page > 1 else {}
    parameters = question.for_the_api() | page | {"pageSize": str(paging.page_size)}
    address = url_for("api_resources.list_all_resources", _external=True)
    return {
        "answer": answer_to(asked, selection, paging),
        "groups": groups,
        "command": curl_command(address, parameters),
    }


def _chosen(collections: list[Collection], question: Question) -> list[Collection]:
    """All of them, if the question names what is not there."""
    connector, resource_type = question.where
    return [
        one
        for one in collections
        if connector in (None, str(one.connector_id)) and resource_type in (None, one.resource_type)
    ] or collections
