"""Deleting a collection, after saying what goes with it."""

from uuid import UUID

from flask import Blueprint, flash, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from wtforms import StringField

from app.accounts.permissions import ADMIN
from app.collections.configs import shaper_for
from app.core.errors import Invalid, NotFound
from app.dashboard.access import go_to, requires
from app.dashboard.collections.editing import COLLECTION, Edited
from app.dashboard.formatting import plural
from app.dashboard.forms import form_page, problems_shown_on
from app.mirror.collections import find_collection
from app.runs.deleting import delete_collection

blueprint = Blueprint("collection_deletion", __name__)


class DeletionForm(FlaskForm):  # type: ignore[misc]
    confirmation = StringField("To confirm, type its resource type")


@blueprint.route(f"{COLLECTION}/remove", methods=["GET", "POST"])
@requires(ADMIN)
def confirm(connector_id: UUID, resource_type: str) -> ResponseReturnValue:
    edited, form = Edited.at(connector_id, resource_type), DeletionForm()
    collection = find_collection(connector_id, resource_type)
    if collection is None:
        raise NotFound("There is no such collection.")
    if form.validate_on_submit():
        with problems_shown_on(form):
            if (form.confirmation.data or "").strip() != resource_type:
                raise Invalid.field("confirmation", f"type {resource_type} to delete it")
            delete_collection(edited.connector, resource_type)
            flash(f"The collection of {plural(resource_type)} has been deleted.")
            return go_to(url_for("dashboard.connectors.show", connector_id=connector_id))
    return form_page(
        "collections/delete.html",
        form,
        edited=edited,
        collection=collection,
        has_suppressions=bool(shaper_for(edited.connector, resource_type).suppressed),
    )
