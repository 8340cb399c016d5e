"""The ordinary push connector that holds the demo clinic."""

from sqlalchemy import select

from app.accounts.models import AuditEntry
from app.cli.application import INITIATOR
from app.cli.demo.clinic_records import RECORDS
from app.collections.config_fields import ConfigFields
from app.connectors import store
from app.connectors.models import Connector
from app.core import json_codec
from app.core.database import action, current_workspace_id, db
from app.ingest.push.batches import DeltaBatch, accept_batch
from app.runs import reconfiguring

_NAME = "Demo clinic"
_SLUG = "clinic"


@action()
def add_unless_present() -> None:
    """Its records wait as push jobs until a worker runs."""
    if _is_present():
        return
    slug = None if store.find_connector(_SLUG) else _SLUG
    connector, _ = store.create_connector(store.NewConnector(name=_NAME, slug=slug, type="push"))
    # Nobody pushes again, so with thresholds it would be overdue in a quarter of an hour.
    config = ConfigFields(staleness_thresholds=None, mass_changes="hold")
    for resource_type, records in RECORDS.items():
        reconfiguring.save_config(connector, resource_type, config)
        batch = {"resourceType": resource_type, "resources": records}
        accept_batch(connector, DeltaBatch, json_codec.dumps(batch), batch, key=None)


def _is_present() -> bool:
    """Goes by who made it: the clinic can be renamed, and another connector may have its name."""
    made_here = (
        select(Connector.id)
        .join(AuditEntry, AuditEntry.connector_id == Connector.id)
        .where(
            AuditEntry.workspace_id == current_workspace_id(),
            AuditEntry.event == "connector_created",
            AuditEntry.initiator == INITIATOR,
            AuditEntry.meta.contains({"name": _NAME}),
        )
    )
    return db.session.scalar(made_here) is not None
