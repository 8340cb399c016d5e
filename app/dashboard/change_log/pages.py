"""What changed in the mirror, newest first."""

from flask import Blueprint, render_template, request
from flask.typing import ResponseReturnValue

from app.accounts.permissions import READ
from app.dashboard.access import requires
from app.dashboard.change_log.answer import answer_to
from app.dashboard.change_log.choices import collection_labels, named_like
from app.dashboard.change_log.question import TYPE_CHOICES, Question
from app.dashboard.connectors.readable import shared_connectors
from app.dashboard.forms import argument
from app.dashboard.navigation import MenuEntry
from app.mirror.log.change_types import IN_WORDS
from app.mirror.read.changes.log_reader import LogReader
from app.mirror.read.changes.places import extent

blueprint = Blueprint("change_log", __name__)
blueprint.add_app_template_global(IN_WORDS.get, "change_type_in_words")
menu = [
    MenuEntry(
        "Changes", "dashboard.change_log.index", 25, "clock", "mirror", covers=("/subscriptions",)
    )
]


@blueprint.get("/changes")
@requires(READ)
def index() -> ResponseReturnValue:
    # A refresh names the last commit that it has. Leaving the list alone keeps its focus.
    if request.headers.get("Syncstead-Seen") == str(extent().head.number):
        return "", 204
    question, reader, name = Question.requested(), LogReader(), argument("name")
    return render_template(
        "change_log/index.html",
        question=question,
        answer=answer_to(question, reader),
        collections=collection_labels(reader),
        types=TYPE_CHOICES,
        name=name,
        matches=named_like(name) if name else None,
        has_shares=bool(shared_connectors()),
    )
