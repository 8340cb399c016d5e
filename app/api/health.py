from typing import Literal

from app.core.errors import FieldProblem, Unavailable
from app.web.outputs import View
from app.web.probes import silent_stores
from app.web.routing import PUBLIC, ApiBlueprint

blueprint = ApiBlueprint("Service", __name__)


class Health(View):
    status: Literal["ok"]


@blueprint.operation("GET /healthz", PUBLIC, returns=Health)
def check_alive() -> Health:
    """Check that the process lives"""
    return Health(status="ok")


@blueprint.operation("GET /readyz", PUBLIC, returns=Health)
def check_ready() -> Health:
    """Check that PostgreSQL and Redis answer"""
    if silent := silent_stores():
        details = [FieldProblem(name.lower(), "does not answer") for name in silent]
        raise Unavailable(f"No answer from {' or '.join(silent)}.", details)
    return Health(status="ok")
