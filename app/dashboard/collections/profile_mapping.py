"""The editor of a collection's profile mapping, with its result on real records."""

from contextlib import suppress
from typing import Any
from uuid import UUID

from flask import Blueprint, flash, render_template, request
from flask.typing import ResponseReturnValue

from app.accounts.permissions import UPDATE
from app.collections.shaping.mapping_trial import (
    StatusCounts,
    count_statuses,
    effect_of,
    try_mapping,
)
from app.collections.shaping.samples import Sample
from app.core.database import release_connection
from app.core.errors import Invalid
from app.dashboard.access import go_to, requires
from app.dashboard.collections.editing import COLLECTION, Edited
from app.dashboard.collections.mapping_form import MappingForm
from app.dashboard.sending.versions import Version
from app.records.attribute_paths import commonest

blueprint = Blueprint("profile_mapping", __name__)

_EDITOR = f"{COLLECTION}/profile"
_MOST_SUGGESTED = 300


@blueprint.route(_EDITOR, methods=["GET", "POST"])
@requires(UPDATE)
def edit(connector_id: UUID, resource_type: str) -> ResponseReturnValue:
    edited = Edited.for_saving(connector_id, resource_type)
    saved, form = MappingForm.showing(resource_type, edited.fields.profile_mapping), _form(edited)
    version = Version(saved.values())
    form.take(version.caught_up({name: value.sent for name, value in form.values().items()}))
    mapping = form.sound_part()
    if request.method == "POST" and not form.errors and not version.changes:
        edited.save(profileMapping=mapping.as_json())
        flash("The profile mapping has been saved. Stored profiles follow it in the background.")
        return go_to(edited.settings_address)
    # Counting may take seconds, for which no writer should wait.
    release_connection()
    sample = Sample.of(edited.connector, resource_type)
    page = render_template(
        "collections/profile_mapping.html",
        version=version,
        counts=_counts(form, sample, even_if_unseen=True),
        suggestions=commonest(sample.attributes.values(), _MOST_SUGGESTED),
        **_results(edited, form, sample),
    )
    return page, 422 if form.errors or version.changes else 200


@blueprint.post(f"{_EDITOR}/trial")
@requires(UPDATE)
def trial(connector_id: UUID, resource_type: str) -> str:
    edited = Edited.at(connector_id, resource_type)
    results = _results(edited, _form(edited), Sample.of(edited.connector, resource_type))
    return render_template("collections/mapping_trial.html", **results)


@blueprint.post(f"{_EDITOR}/statuses")
@requires(UPDATE)
def statuses(connector_id: UUID, resource_type: str) -> str:
    edited = Edited.at(connector_id, resource_type)
    form, sample = _form(edited), Sample.of(edited.connector, resource_type)
    counts = _counts(form, sample, even_if_unseen="thorough" in request.form)
    return render_template("collections/statuses.html", edited=edited, form=form, counts=counts)


def _form(edited: Edited) -> MappingForm:
    saved = edited.fields.profile_mapping
    if request.method == "POST":
        return MappingForm.sent(edited.resource_type, saved, request.form)
    return MappingForm.showing(edited.resource_type, saved)


def _counts(form: MappingForm, sample: Sample, even_if_unseen: bool) -> StatusCounts | None:
    counts = None
    if source := form.active.expression:
        # The trial shows a mistake in the expression.
        with suppress(Invalid):
            counts = count_statuses(sample, source, even_if_unseen)
    form.show_values(counts.values if counts else [])
    return counts


def _results(edited: Edited, form: MappingForm, sample: Sample) -> dict[str, Any]:
    mapping, counts = form.sound_part(), [row.count for row in form.statuses]
    return {
        "edited": edited,
        "form": form,
        "sample": sample,
        "trials": try_mapping(sample, mapping),
        "effect": mapping.active and effect_of(mapping.active, counts),
    }
