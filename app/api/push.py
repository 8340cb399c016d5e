from datetime import datetime
from typing import Annotated, Any, Literal
from uuid import UUID

from flask import request
from pydantic import Field

from app.accounts.permissions import PUSH, READ
from app.api.connectors import CONNECTOR
from app.api.sync_configs import WarningView
from app.api.withholding import Quoting, Revealing
from app.collections.stats import Stats
from app.connectors.models import Connector
from app.connectors.store import get_connector
from app.core import json_codec
from app.core.errors import Forbidden, Invalid, NotFound
from app.core.paging import Paged
from app.ingest.models import DELETE, DELTA, FULL, UPLOAD, PushJob, PushSource
from app.ingest.push import reports
from app.ingest.push.batches import (
    Deletions,
    DeltaBatch,
    Envelope,
    FullBatch,
    accept_batch,
    read_batch,
)
from app.ingest.push.jobs import LISTED_ERRORS, get_job, list_jobs
from app.ingest.push.reports import Handshake
from app.mirror.read.reader import Reader
from app.web import inputs
from app.web.inputs import MAX_BATCH_BYTES, ConnectorReference, PageQuery, QueryString, ResourceType
from app.web.outputs import PagedList, View
from app.web.routing import ANY_TOKEN, ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Push", __name__)

ProjectId = Annotated[UUID, Field(description="The workspace's id.")]
JobStatus = Literal["queued", "running", "success", "error"]

_KEY_HEADER = "Idempotency-Key"
_CAPABILITIES = [FULL, DELTA, DELETE, "snapshots", "idempotency", "heartbeat", "diagnostics"]


class ConnectorQuery(QueryString):
    connector_id: str | None = Field(
        None, description="The connector's UUID or slug. Needed only with an `admin` token."
    )


class JobsQuery(PageQuery):
    type: ResourceType | None = None
    status: JobStatus | None = None


class ProjectJobsQuery(JobsQuery, ConnectorQuery):
    pass


class Welcome(View):
    project_id: UUID
    connector_id: UUID
    index_slug: str = Field(description="The connector's slug.")
    capabilities: list[str]
    sync_modes: list[str]


class Heard(View):
    status: Literal["ok"]
    timestamp: datetime


class Received(View):
    received: bool


class Accepted(View):
    job_id: UUID
    total: int
    queued: int = Field(description="The number of items that were stored for a worker.")


class FailedItem(View):
    index: int
    external_id: str | None
    message: Quoting
    line: int | None = Field(None, description="Of an uploaded file.")


class JobView(View):
    id: UUID
    connector_id: UUID
    resource_type: str
    kind: Literal["full", "delta", "delete", "upload"]
    dry_run: bool = Field(description="If so, it has stored nothing, and tells what it would have.")
    status: JobStatus
    total: int
    succeeded: int
    failed: int
    errors: list[FailedItem] = Field(
        description=f"The first 1000, or in a list of jobs the first {LISTED_ERRORS}. For a file, "
        "also the rows whose id comes again further down."
    )
    stats: Stats
    error: Quoting | None
    warning: Quoting | None = Field(description="Why a snapshot was not taken as complete.")
    warnings: list[WarningView]
    accepted_at: datetime
    started_at: datetime | None
    ended_at: datetime | None


class DiagnosticsView(View):
    """Each of its reports is null until the source has sent one."""

    connector_id: UUID
    diagnostics: Revealing | None = Field(description="The latest object that the source sent.")
    diagnostics_at: datetime | None = Field(description="When that came.")
    module_version: Quoting | None = Field(description="From its handshake or its diagnostics.")
    platform: Quoting | None
    last_handshake_at: datetime | None
    last_heartbeat_at: datetime | None


_QUEUES_A_JOB: dict[str, Any] = {
    "returns": {202: Accepted},
    "errors": [404, 409],
    "headers": {_KEY_HEADER: "A repeat gives the first job; with another body, a 409."},
    "max_bytes": MAX_BATCH_BYTES,
}


@blueprint.operation("POST /api/connectors/handshake", PUSH, returns=Welcome, errors=[404])
def shake_hands(query: ConnectorQuery, body: Handshake) -> Welcome:
    """Introduce a source, and learn where it pushes"""
    connector = _connector(query.connector_id)
    reports.note_handshake(connector.id, body)
    return Welcome(
        project_id=connector.workspace_id,
        connector_id=connector.id,
        index_slug=connector.slug,
        capabilities=_CAPABILITIES,
        sync_modes=[FULL, DELTA],
    )


@blueprint.operation(
    "POST /api/connectors/<connector_id>/heartbeat", PUSH, returns=Heard, errors=[422]
)
def send_heartbeat(connector_id: ConnectorReference) -> Heard:
    """Say that the source is alive and has nothing new"""
    return Heard(status="ok", timestamp=reports.note_heartbeat(_connector(connector_id).id))


@blueprint.operation(
    "POST /api/projects/<project_id>/sync/full",
    PUSH,
    accepts={"application/json": FullBatch},
    **_QUEUES_A_JOB,
)
def push_full(project_id: ProjectId, query: ConnectorQuery) -> Accepted:
    """Push a batch of a full listing"""
    return _accept(project_id, query, FullBatch, inputs.read_body())


@blueprint.operation(
    "POST /api/projects/<project_id>/sync/delta",
    PUSH,
    accepts={"application/json": DeltaBatch},
    **_QUEUES_A_JOB,
)
def push_delta(project_id: ProjectId, query: ConnectorQuery) -> Accepted:
    """Push records that have changed"""
    return _accept(project_id, query, DeltaBatch, inputs.read_body())


@blueprint.operation(
    "DELETE /api/projects/<project_id>/products/<text:external_id>", PUSH, **_QUEUES_A_JOB
)
def delete_product(project_id: ProjectId, external_id: str, query: ConnectorQuery) -> Accepted:
    """Delete one product"""
    document = {"externalIds": [external_id]}
    return _accept(project_id, query, Deletions, json_codec.dumps(document))


@blueprint.operation(
    "DELETE /api/connector/documents",
    PUSH,
    accepts={"application/json": Deletions},
    **_QUEUES_A_JOB,
)
def delete_documents(query: ConnectorQuery) -> Accepted:
    """Delete resources by their external ids"""
    project_id = current_bearer().workspace_id
    return _accept(project_id, query, Deletions, inputs.read_body())


@blueprint.operation(
    "GET /api/projects/<project_id>/sync/jobs", PUSH, returns=PagedList[JobView], strict=True
)
def list_push_jobs(project_id: ProjectId, query: ProjectJobsQuery) -> Paged[PushJob]:
    """List the jobs of the token's connector, newest first"""
    _require_own(project_id)
    return list_jobs(_connector(query.connector_id).id, query.paging, query.status, query.type)


@blueprint.operation(
    "GET /api/projects/<project_id>/sync/jobs/<job_id>", ANY_TOKEN, returns=JobView
)
def get_push_job(project_id: ProjectId, job_id: UUID, query: ConnectorQuery) -> PushJob:
    """Get a push job or an upload

    A push job needs `connector_write` or `admin`. For an upload, `connector:read` is enough.
    """
    bearer = current_bearer()
    refusal = Forbidden(f"This GET needs a token with the scope {PUSH}, or {READ} for an upload.")
    if not (bearer.may(PUSH) or bearer.may(READ)):
        raise refusal
    _require_own(project_id)
    job = get_job(job_id, bearer.connector_id)
    if query.connector_id:
        get_job(job_id, get_connector(query.connector_id).id)
    if job.kind != UPLOAD and not bearer.may(PUSH):
        raise refusal
    return job


@blueprint.operation(
    "POST /api/projects/<project_id>/diagnostics",
    PUSH,
    returns=Received,
    accepts={"application/json": dict[str, Any]},
    max_bytes=reports.MAX_DIAGNOSTICS_BYTES,
)
def send_diagnostics(project_id: ProjectId, query: ConnectorQuery) -> Received:
    """Report on the source's own health

    Any object, such as one with `moduleVersion`, `lastFullSync` and `errors`. Only the latest is
    kept.
    """
    document = inputs.read_json()
    _require_own(project_id)
    reports.note_diagnostics(_connector(query.connector_id).id, document)
    return Received(received=True)


@blueprint.operation(
    "GET /api/projects/<project_id>/diagnostics", PUSH, returns=DiagnosticsView, strict=True
)
def get_diagnostics(project_id: ProjectId, query: ConnectorQuery) -> PushSource:
    """Get the diagnostics that the source sent last"""
    _require_own(project_id)
    return reports.reported_by(_connector(query.connector_id).id)


@blueprint.operation(f"GET {CONNECTOR}/jobs", READ, returns=PagedList[JobView], strict=True)
def list_connector_jobs(connector_id: ConnectorReference, query: JobsQuery) -> Paged[PushJob]:
    """List a connector's push jobs or uploads, newest first"""
    connector = get_connector(connector_id)
    # For its 404: a narrow token's answer is the same as for that type's resources and runs.
    Reader().connector(connector.id).of_type(query.type)
    return list_jobs(connector.id, query.paging, query.status, query.type)


@blueprint.operation(f"GET {CONNECTOR}/jobs/<job_id>", READ, returns=JobView, strict=True)
def get_connector_job(connector_id: ConnectorReference, job_id: UUID) -> PushJob:
    """Get one of a connector's push jobs or uploads"""
    return get_job(job_id, get_connector(connector_id).id)


@blueprint.operation(f"GET {CONNECTOR}/diagnostics", READ, returns=DiagnosticsView, strict=True)
def get_connector_diagnostics(connector_id: ConnectorReference) -> PushSource:
    """Get the diagnostics that a push connector's source sent last"""
    return reports.reported_by(_connector(connector_id).id)


def _accept(
    project_id: UUID, query: ConnectorQuery, model: type[Envelope], body: bytes
) -> Accepted:
    document = read_batch(model, body)
    _require_own(project_id)
    connector = _connector(query.connector_id)
    job = accept_batch(connector, model, body, document, request.headers.get(_KEY_HEADER))
    return Accepted(job_id=job.id, total=job.total, queued=job.total)


def _require_own(project_id: UUID) -> None:
    if project_id != current_bearer().workspace_id:
        raise NotFound("There is no such project.")


def _connector(named: str | None) -> Connector:
    own = current_bearer().connector_id
    reference = named or own
    if reference is None:
        raise Invalid.field("connectorId", "is required with an admin token")
    connector = get_connector(reference)
    if own not in (None, connector.id):
        raise NotFound("There is no such connector.")
    if not connector.kind.accepts_pushes:
        raise Invalid.field("connectorId", f"names a {connector.type} connector, not a push one")
    return connector
