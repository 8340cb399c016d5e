"""Uploading a spreadsheet: the file, then its columns on a preview, then its job."""

from typing import Any
from uuid import UUID

from flask import Blueprint, request, url_for
from flask.typing import ResponseReturnValue
from flask_wtf import FlaskForm
from flask_wtf.file import FileField, FileRequired
from wtforms import SelectChoice, SelectField, StringField
from wtforms.validators import DataRequired

from app.accounts.permissions import READ, UPDATE
from app.connectors.models import Connector
from app.connectors.store import get_connector
from app.core.errors import NotFound
from app.core.validation import validate
from app.dashboard.access import go_to, requires
from app.dashboard.forms import form_page, problems_shown_on, requested_paging
from app.dashboard.navigation import ConnectorTab
from app.ingest.push.jobs import list_jobs
from app.ingest.spreadsheet.columns import ColumnMapping
from app.ingest.spreadsheet.reader import Preview
from app.ingest.uploads import drafts
from app.ingest.uploads.files import MAX_FORM_BYTES
from app.ops.liveness import missing_roles
from app.records.record import ID_SET_ATTRIBUTE, USER

blueprint = Blueprint("upload", __name__)
tabs = [ConnectorTab("Upload", "dashboard.upload.index", 40, lambda c: c.kind.accepts_uploads)]

_UPLOAD = "/connectors/<uuid:connector_id>/upload"


class FileForm(FlaskForm):  # type: ignore[misc]
    file = FileField(
        "File", [FileRequired("Choose a file")], description="CSV or .xlsx, up to 100 MB."
    )
    resource_type = StringField(
        "Resource type",
        [DataRequired()],
        default=USER,
        description="What each row is: user, group, role, or a type of your own.",
    )


class ColumnsForm(FlaskForm):  # type: ignore[misc]
    id = SelectField(
        "Id",
        [DataRequired("Choose the column that identifies each row")],
        description="Unique, and the same in every file.",
    )
    name = SelectField("Name")
    email = SelectField("Email")
    groups = SelectField("Groups", description="The ids of a user's groups.")
    members = SelectField("Members", description="The ids of its members.")

    def __init__(self, preview: Preview, resource_type: str) -> None:
        # By position, because a browser would alter the line breaks in a header.
        self.headers = {str(number): header for number, header in enumerate(preview.headers)}
        numbers = {header: number for number, header in self.headers.items()}
        chosen = preview.mapping.chosen()
        super().__init__(data={purpose: numbers[header] for purpose, header in chosen.items()})
        for purpose in {"groups", "members"} - {ID_SET_ATTRIBUTE.get(resource_type)}:
            del self[purpose]
        choices = [SelectChoice(number, header[:80]) for number, header in self.headers.items()]
        for field in self.columns():
            field.choices = [SelectChoice("", "No column"), *choices]

    def columns(self) -> list[SelectField]:
        return [field for field in self if isinstance(field, SelectField)]

    def mapping(self) -> ColumnMapping:
        chosen = {field.name: self.headers.get(field.data) for field in self.columns()}
        return validate(ColumnMapping, chosen)


@blueprint.url_value_preprocessor
def _allow_a_large_file(endpoint: str | None, _variables: dict[str, Any] | None) -> None:
    """Before the check of the CSRF token, which reads the form."""
    if endpoint == "dashboard.upload.send":
        request.max_content_length = MAX_FORM_BYTES


@blueprint.get(_UPLOAD)
@requires(READ)
def index(connector_id: UUID) -> ResponseReturnValue:
    return _file_page(_upload_connector(connector_id), FileForm())


@blueprint.post(_UPLOAD)
@requires(UPDATE)
def send(connector_id: UUID) -> ResponseReturnValue:
    connector, form = _upload_connector(connector_id), FileForm()
    if form.validate_on_submit():
        with problems_shown_on(form):
            sent, resource_type = form.file.data, (form.resource_type.data or "").strip().lower()
            draft_id = drafts.save_draft(connector, resource_type, sent.stream, sent.filename)
            return go_to(url_for(".choose_columns", connector_id=connector_id, draft_id=draft_id))
    return _file_page(connector, form)


@blueprint.route(f"{_UPLOAD}/<uuid:draft_id>", methods=["GET", "POST"])
@requires(UPDATE)
def choose_columns(connector_id: UUID, draft_id: UUID) -> ResponseReturnValue:
    connector = _upload_connector(connector_id)
    draft = drafts.get_draft(connector, draft_id)
    preview = drafts.preview_draft(connector, draft)
    form = ColumnsForm(preview, draft.resource_type)
    if form.validate_on_submit():
        with problems_shown_on(form):
            job = drafts.import_draft(connector, draft, form.mapping())
            return go_to(url_for("dashboard.jobs.show", connector_id=connector_id, job_id=job.id))
    return form_page("ingest/columns.html", form, connector=connector, draft=draft, preview=preview)


@blueprint.post(f"{_UPLOAD}/<uuid:draft_id>/discard")
@requires(UPDATE)
def discard(connector_id: UUID, draft_id: UUID) -> ResponseReturnValue:
    drafts.discard_draft(drafts.get_draft(_upload_connector(connector_id), draft_id).id)
    return go_to(url_for(".index", connector_id=connector_id))


def _upload_connector(connector_id: UUID) -> Connector:
    connector = get_connector(connector_id)
    if not connector.kind.accepts_uploads:
        raise NotFound("This type of connector takes no files.")
    return connector


def _file_page(connector: Connector, form: FileForm) -> ResponseReturnValue:
    jobs = list_jobs(connector.id, requested_paging())
    return form_page(
        "ingest/upload.html", form, connector=connector, jobs=jobs, missing_roles=missing_roles()
    )
