"""A throwaway `syncstead start`, reached with the patience that its faults call for."""

import time
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

import httpx
import psycopg

from app.cli.processes import end_with_parent
from tests.support.commands import Syncstead, embedded_servers, scratch_folder

LEASE_SECONDS = 3
# Far beyond any fault: the longest is a restart, which takes some seconds.
PATIENCE_SECONDS = 120
_SETTINGS = {
    "SYNCSTEAD_LEASE_SECONDS": str(LEASE_SECONDS),
    "SYNCSTEAD_HEARTBEAT_SECONDS": "1",
    "SYNCSTEAD_RETRY_SECONDS": "0.2",
    "SYNCSTEAD_DELIVERY_RETRY_SECONDS": "0.05",
    "SYNCSTEAD_SYNC_WORKERS": "3",
}
# The API does not show the fetches that webhooks have asked for. This is used only for waiting.
_HAS_WORK = """
SELECT EXISTS (SELECT FROM sync_run WHERE connector_id = %(id)s AND status IN ('queued', 'running'))
    OR EXISTS (SELECT FROM webhook_refetch WHERE connector_id = %(id)s)
"""


class Stuck(Exception):
    pass


class Deployment:
    """The `service` of tests/support/lying/story.py and tests/support/replaying/proof.py."""

    def __init__(self, running, api, data_folder):
        self.running, self.api = running, api
        self.postgres, self.valkey = embedded_servers(data_folder)
        self.is_under_faults = False
        # The connectors that had a run or a fetch to do when they were last looked at.
        self.busy_connectors = set()

    def request(self, method, path, allowing=None, **options):
        """Repeats what got no answer or a 5xx, as a webhook's sender does."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                response = self.api.request(method, path, timeout=PATIENCE_SECONDS, **options)
                if response.is_success or response.status_code == allowing:
                    return response
                problem = f"{response.status_code} {response.text}"
                if response.is_client_error:
                    break
            except httpx.TransportError as error:
                problem = repr(error)
            if time.monotonic() > deadline:
                break
            time.sleep(0.2)
        raise Stuck(f"{method} {path} gave {problem}")

    def work(self, connector):
        """The workers never pause between two runs, so there is no moment to yield at."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            # PostgreSQL may be down, or go down at any point.
            with suppress(psycopg.Error), self._connect() as database:
                while time.monotonic() < deadline:
                    if not database.execute(_HAS_WORK, {"id": connector["id"]}).fetchone()[0]:
                        self.busy_connectors.discard(connector["id"])
                        return ()
                    self.busy_connectors.add(connector["id"])
                    time.sleep(0.1)
            time.sleep(0.2)
        self.busy_connectors.discard(connector["id"])
        raise Stuck(f"a run or a fetch has not ended in {PATIENCE_SECONDS} seconds")

    def _connect(self):
        return psycopg.connect(self.postgres.url, user="postgres", autocommit=True)


@contextmanager
def running_deployment(log_file):
    """The command inherits no DATABASE_URL or REDIS_URL, so it starts servers of its own."""
    with scratch_folder() as folder, ExitStack() as started:
        data_folder = folder / "my data"
        variables = _SETTINGS | {"SYNCSTEAD_DATA_DIR": str(data_folder)}
        command = Syncstead(variables, preexec_fn=end_with_parent)
        try:
            running = started.enter_context(command.running("start", "--port", "0"))
            api = started.enter_context(command.api(running.printed("Address")))
            running.wait_until_ready()
            yield Deployment(running, api, data_folder)
        finally:
            with redirect_stdout(log_file):  # Stopping it prints its log.
                started.close()
