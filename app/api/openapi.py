from typing import Any

from app.web.openapi import openapi_document
from app.web.routing import PUBLIC, ApiBlueprint

blueprint = ApiBlueprint("Service", __name__)


@blueprint.operation("GET /api/openapi.json", PUBLIC, returns=dict[str, Any])
def get_openapi_document() -> dict[str, Any]:
    """Get this API's OpenAPI document"""
    return openapi_document()
