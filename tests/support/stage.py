"""Puts a connector into the states that screens must show, from outside any app context."""

from contextlib import contextmanager
from datetime import timedelta

from app.connectors.shares import NewShare, create_share
from app.connectors.store import get_connector
from app.core.clock import now
from app.core.database import db, workspace_scope
from app.ops.liveness import ROLES
from app.ops.models import LiveProcess
from tests.support.mirrored import Mirrored


class Stage:
    def __init__(self, app, workspace_id, upstream, name="Directory"):
        self.app, self.workspace_id = app, workspace_id
        with app.app_context(), workspace_scope(workspace_id):
            self._mirror = Mirrored("command", upstream.command_settings(), name)
        self.path = f"/connectors/{self._mirror.id}"

    @contextmanager
    def mirror(self):
        with self.app.app_context(), workspace_scope(self.workspace_id):
            self._mirror.connector = get_connector(self._mirror.id)
            yield self._mirror

    def sync(self, resource_type="user", **config):
        """Gives the path of the run's page."""
        with self.mirror() as mirror:
            if config:
                mirror.configure(resource_type, **config)
            return f"/runs/{mirror.sync(resource_type).id}"

    def age(self, resource_type="user", **length):
        with self.mirror() as mirror:
            mirror.collection(resource_type).last_success_at = now() - timedelta(**length)
            db.session.commit()

    def share(self, workspace, *resource_types):
        with self.mirror() as mirror:
            share = NewShare(workspace=workspace, resource_types=list(resource_types))
            create_share(mirror.connector, share)

    def resource_path(self, resource_type, external_id):
        with self.mirror() as mirror:
            return f"/resources/{mirror.resource(resource_type, external_id).id}"

    def report_processes_alive(self):
        with self.app.app_context():
            for role in ROLES:
                until = now() + timedelta(hours=1)
                db.session.add(LiveProcess(name=role, role=role, alive_until=until))
            db.session.commit()
