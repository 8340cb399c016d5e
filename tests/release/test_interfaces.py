"""Today's API, connector settings and command line hold all that the release's did."""

from importlib import import_module

import pytest

from app.accounts.tokens import create_token
from app.core.database import db, workspace_scope
from tests.support.release.deployment import Version
from tests.support.release.interfaces import (
    flag_breaks,
    flags_of,
    openapi_breaks,
    settings_breaks,
    settings_schemas,
)
from tests.support.release.saved import saved_interfaces


@pytest.fixture(scope="module")
def released():
    return saved_interfaces()


def test_the_openapi_document_has_only_additions(released, app):
    today = app.test_client().get("/api/openapi.json").json
    assert list(openapi_breaks(released["openapi"], today)) == []


def test_the_settings_of_connectors_have_only_additions(released, app, workspace_id):
    with app.app_context(), workspace_scope(workspace_id):
        token = create_token({"name": "tests", "scopes": ["admin"]}).secret
        db.session.commit()
    headers = {"Authorization": f"Bearer {token}"}
    today = app.test_client().get("/api/connector-types?pageSize=1000", headers=headers).json
    assert list(settings_breaks(released["settings"], settings_schemas(today))) == []


def test_the_commands_and_their_flags_have_only_additions(released):
    assert list(flag_breaks(released["flags"], flags_of(Version()))) == []


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "app.factory": "create_app",
        "app.core.settings": "Settings",
        "app.upstreams.base": "Page PageRequest RawRecord RecordTexts Upstream UpstreamSettings",
        "app.upstreams.registry": "UPSTREAMS",
        "app.upstreams.http.auth": "HeaderAuth",
        "app.upstreams.http.client": "Auth HttpClient segment",
        "app.upstreams.http.fields": "BaseUrl Secret revealed",
        "app.upstreams.http.paging": "list_in next_token",
        "app.upstreams.http.upstream": "HttpUpstream",
        "app.accounts.permissions": "READ",
        "app.dashboard.access": "requires",
        "app.dashboard.navigation": "ConnectorTab MenuEntry",
    }.items(),
)
def test_what_the_release_documented_is_imported_from_where_it_was(module, names):
    assert set(names.split()) <= set(dir(import_module(module)))
