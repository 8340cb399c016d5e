"""Calls the API with a token, as a user's program would."""

from flask.testing import FlaskClient

from app.accounts import tokens, workspaces
from app.core.database import workspace_scope


def create_token(app, workspace_id, *scopes, **fields):
    """The token's secret. `fields` are spelled as in `POST /api/tokens`."""
    with app.app_context(), workspace_scope(workspace_id):
        return tokens.create_token({"name": "tests", "scopes": list(scopes), **fields}).secret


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
