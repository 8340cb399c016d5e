from flask import Response

from app.accounts.permissions import READ
from app.ops.metrics import exposition
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Service", __name__)


@blueprint.operation("GET /metrics", READ, returns={200: ("text/plain",)})
def get_metrics() -> Response:
    """Get this workspace's metrics, for Prometheus"""
    return Response(exposition(), content_type="text/plain; version=0.0.4; charset=utf-8")
