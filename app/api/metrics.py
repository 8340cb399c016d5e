from flask import Response

from app.accounts.permissions import READ
from app.api.routing import ApiBlueprint
from app.ops.metrics import exposition

blueprint = ApiBlueprint("Service", __name__)


@blueprint.operation("GET /metrics", READ, returns={200: ("text/plain",)})
def get_metrics() -> Response:
    """Get this workspace's metrics, for Prometheus"""
    return Response(exposition(), content_type="text/plain; version=0.0.4; charset=utf-8")
