"""The demo's clinic, as `start --demo` and a worker leave it."""

from app.cli.application import in_workspace
from app.cli.demo import clinic
from app.connectors.store import all_connectors
from app.ingest.push.drain import drain


def add_clinic(app):
    with app.app_context(), in_workspace("default"):
        clinic.add_unless_present()
        connector_ids = [str(connector.id) for connector in all_connectors()]
    for connector_id in connector_ids:
        with app.app_context():
            drain(connector_id, 60)
