"""One push job or upload, with the resources that it changed and the items that failed."""

from uuid import UUID

from flask import Blueprint, render_template

from app.accounts.permissions import READ
from app.collections.disputes import standing_disputes
from app.connectors.store import get_connector
from app.dashboard.access import requires
from app.dashboard.forms import requested_paging
from app.ingest.models import UPLOAD
from app.ingest.push.jobs import changes_of, get_job
from app.ops.liveness import missing_roles
from app.records.record import GROUP, USER

blueprint = Blueprint("jobs", __name__)


@blueprint.get("/connectors/<uuid:connector_id>/jobs/<uuid:job_id>")
@requires(READ)
def show(connector_id: UUID, job_id: UUID) -> str:
    connector, job = get_connector(connector_id), get_job(job_id, connector_id)
    may_dispute = job.kind == UPLOAD and job.resource_type in (USER, GROUP) and not job.dry_run
    return render_template(
        "ingest/job.html",
        connector=connector,
        job=job,
        disputes=standing_disputes(connector_id) if may_dispute and job.ended_at else [],
        changes=changes_of(job, requested_paging(20)) if job.ended_at else None,
        missing_roles=missing_roles(),
    )
