from app.accounts.permissions import ADMIN
from app.api.connectors import CONNECTOR
from app.connectors.store import get_connector
from app.runs import deleting
from app.web.inputs import ConnectorReference, ResourceType
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Collections", __name__)


@blueprint.operation(
    f"DELETE {CONNECTOR}/collections/<resource_type>", ADMIN, errors=[409], strict=True
)
def delete_collection(connector_id: ConnectorReference, resource_type: ResourceType) -> None:
    """Delete a collection

    Its resources, history, jobs, runs, sync config and suppressions go with it. A collection that
    is pulled must first lose its sync config. The next record of the type begins a new collection.
    """
    deleting.delete_collection(get_connector(connector_id), resource_type)
