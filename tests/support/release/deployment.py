"""One version of the code on one data folder, as separate processes."""

import sys
from contextlib import ExitStack, contextmanager

import httpx

from tests.support.commands import CHECKOUT, Syncstead, embedded_servers, free_port

# Lost work is found and retried at once, so that no test waits for a timer.
_VARIABLES = {
    "SYNCSTEAD_PRIVATE_UPSTREAMS": "allow",
    "SYNCSTEAD_HEARTBEAT_SECONDS": "1",
    "SYNCSTEAD_RETRY_SECONDS": "0",
    "SYNCSTEAD_TRIGGER_WAIT_SECONDS": "100",
}


@contextmanager
def servers_running(data_folder):
    """Gives the database's URL."""
    postgres, valkey = embedded_servers(data_folder)
    with ExitStack() as stack:
        for server in (postgres, valkey):
            server.start()
            stack.callback(server.stop)
        yield postgres.url


class Version:
    """A tree of source files and the Python that runs it. By default, today's."""

    def __init__(self, source=CHECKOUT, python=sys.executable):
        self.source = source
        self._python = python

    def python(self, *arguments, **variables):
        variables["PYTHONPATH"] = f"{self.source}:{self.source / 'client' / 'src'}"
        return Syncstead(variables, [self._python, *arguments], cwd=self.source)

    def command(self, data_folder, **variables):
        variables |= _VARIABLES | {"SYNCSTEAD_DATA_DIR": str(data_folder)}
        return self.python("-m", "app", **variables)

    @contextmanager
    def web_alone(self, data_folder):
        """The Procfile's `web`, on embedded servers that are running. Gives its address."""
        postgres, valkey = embedded_servers(data_folder)
        variables = _VARIABLES | {
            "DATABASE_URL": postgres.url,
            "REDIS_URL": valkey.url,
            "SECRET_KEY": (data_folder / "secret-key").read_text().strip(),
            "WEB_CONCURRENCY": "1",
        }
        host = f"127.0.0.1:{free_port()}"
        arguments = ("--config", "python:app.cli.gunicorn_config", "--bind", host, "wsgi:app")
        with self.python("-m", "gunicorn", **variables).running(*arguments) as web:
            yield web.wait_until_ready(f"http://{host}")


class Caller:
    """The API as one token sees it. `call` and `get` accept nothing but success."""

    def __init__(self, address, token):
        # An open connection would hold up the web server's stop.
        headers = {"Authorization": f"Bearer {token}", "Connection": "close"}
        self._client = httpx.Client(base_url=address, headers=headers, timeout=120, trust_env=False)

    def request(self, method, path, body=None, **options):
        return self._client.request(method, path, json=body, **options)

    def call(self, method, path, body=None, **options):
        response = self.request(method, path, body, **options)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json() if response.content else None

    def get(self, path):
        return self.call("GET", path)

    def sync(self, connector, resource_type="user"):
        path = f"/api/connectors/{connector}/sync-config/{resource_type}/trigger"
        return self.call("POST", path)["stats"]

    def runs(self, connector, resource_type="user"):
        return self.get(f"/api/connectors/{connector}/runs?type={resource_type}")["data"]

    def resources(self, connector, resource_type="user", *, stale=False):
        """By external id."""
        query = f"type={resource_type}&stale={str(stale).lower()}&pageSize=1000"
        listed = self.get(f"/api/connectors/{connector}/resources?{query}")["data"]
        return {resource["externalId"]: resource for resource in listed}
