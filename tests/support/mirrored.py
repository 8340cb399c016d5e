"""A connector on a test upstream, synced in the test's own process.

Use it inside an app context and a workspace's scope, as the `in_workspace` fixture gives:

    mirror = Mirrored("command", upstream.command_settings())
    mirror.configure("user", strategy="incremental", filterRules={"maxRecords": 5})
    run = mirror.sync("user")  # the ended Run
    mirror.live_ids("user"), mirror.stale_ids("user"), mirror.resource("user", "u-1")
"""

import time

from flask import current_app
from sqlalchemy import select

from app.collections.config_fields import ConfigFields
from app.collections.configs import find_config
from app.collections.filters import FilterRules
from app.collections.status import status_of
from app.connectors.store import NewConnector, create_connector
from app.core.database import db
from app.core.validation import validate
from app.mirror.collections import find_collection
from app.mirror.models import Resource
from app.mirror.read.reader import Reader
from app.runs.controls import get_run, request_preview, trigger_run
from app.runs.execution import execute_next_run
from app.runs.reconfiguring import save_config


def wait_until(condition, seconds=60):
    """Gives the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {condition}"
        time.sleep(0.05)
    return value


def execute(app, run_id=None):
    """Does a worker's job for that run, or for the next one. Gives whether there was one."""
    with app.app_context():
        return execute_next_run(run_id)


class Mirrored:
    def __init__(self, type_name, settings, name="Directory", slug=None):
        new = NewConnector(name=name, slug=slug, type=type_name, settings=settings)
        self.connector, self.webhook_secret = create_connector(new)
        self.id = self.connector.id
        self.app = current_app._get_current_object()

    def configure(self, resource_type="user", **fields):
        return save_config(self.connector, resource_type, validate(ConfigFields, fields))

    def trigger(self, resource_type="user", full=False):
        if find_config(self.id, resource_type) is None:
            self.configure(resource_type)
        return trigger_run(self.connector, resource_type, full).id

    def sync(self, resource_type="user", full=False):
        return self.finish(self.trigger(resource_type, full))

    def preview(self, resource_type="user", **rules):
        unsaved = validate(FilterRules, rules) if rules else None
        return self.finish(request_preview(self.connector, resource_type, unsaved).id)

    def finish(self, run_id):
        db.session.rollback()
        assert execute(self.app, run_id), "the run could not be started"
        return get_run(run_id)

    def status(self, resource_type="user"):
        return status_of(self.id, resource_type)

    def collection(self, resource_type="user"):
        db.session.rollback()
        return find_collection(self.id, resource_type)

    def resource(self, resource_type, external_id):
        db.session.rollback()
        return Reader().find(self.id, resource_type, external_id)

    def live_ids(self, resource_type="user"):
        return self._ids(resource_type, Resource.stale_since.is_(None))

    def stale_ids(self, resource_type="user"):
        return self._ids(resource_type, Resource.stale_since.is_not(None))

    def _ids(self, resource_type, condition):
        query = select(Resource.external_id).where(
            Resource.connector_id == self.id, Resource.resource_type == resource_type, condition
        )
        return set(db.session.scalars(query))
