"""One push job or upload, with the items that failed."""

from uuid import UUID

from flask import Blueprint, render_template

from app.accounts.permissions import READ
from app.connectors.store import get_connector
from app.dashboard.access import requires
from app.ingest.push.jobs import get_job
from app.ops.liveness import missing_roles

blueprint = Blueprint("jobs", __name__)


@blueprint.get("/connectors/<uuid:connector_id>/jobs/<uuid:job_id>")
@requires(READ)
def show(connector_id: UUID, job_id: UUID) -> str:
    return render_template(
        "ingest/job.html",
        connector=get_connector(connector_id),
        job=get_job(job_id, connector_id),
        missing_roles=missing_roles(),
    )
