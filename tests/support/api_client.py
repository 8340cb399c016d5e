"""Calls the API with a token, as a user's program would."""

from uuid import UUID

from flask.testing import FlaskClient

from app.accounts import tokens, workspaces
from app.core.database import workspace_scope
from app.upstreams.registry import PUSH_TYPES
from tests.support.mirrored import execute


def create_token(app, workspace_id, *scopes, **fields):
    """The token's secret. `fields` are spelled as in `POST /api/tokens`."""
    with app.app_context(), workspace_scope(workspace_id):
        wanted = {"name": "tests", "scopes": list(scopes), **fields}
        return tokens.create_token(wanted, PUSH_TYPES).secret


def client_with(app, secret) -> FlaskClient:
    client = app.test_client()
    client.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {secret}"
    return client


def api_client(app, workspace_id, scope="admin", **fields) -> FlaskClient:
    return client_with(app, create_token(app, workspace_id, scope, **fields))


def create_workspace(app, slug):
    with app.app_context():
        return workspaces.create_workspace(slug)


def refused_fields(response):
    """The fields that a 422 names."""
    assert response.status_code == 422, response.text
    return sorted(detail["field"] for detail in response.json["error"]["details"])


def created(response):
    assert response.status_code == 201, response.text
    return response.json


def add_connector(client, name, type_name, settings=None):
    fields = {"name": name, "type": type_name, "settings": settings or {}}
    return created(client.post("/api/connectors", json=fields))


def sync(client, connector, resource_type="user", **config):
    """Saves the config, then does a worker's job for one run. Gives that run."""
    path = f"/api/connectors/{connector}/sync-config/{resource_type}"
    assert client.put(path, json=config).status_code == 200
    run_id = client.post(f"{path}/trigger", json={"wait": False}).json["runId"]
    assert execute(client.application, UUID(run_id))
    return client.get(f"/api/runs/{run_id}").json


def listed(response, field="externalId"):
    assert response.status_code == 200, response.text
    return [item[field] for item in response.json["data"]]
