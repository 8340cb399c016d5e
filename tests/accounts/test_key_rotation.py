import pytest

from app.accounts.deployment_checks import warn_of_unsafe_deployment
from app.accounts.key_rotation import reencrypt_secrets
from app.core.secrets import WrongSecretKey
from app.core.settings import Settings
from app.factory import create_app
from tests.support.api_client import add_connector, client_with, create_token
from tests.support.faulty_upstream import FaultyUpstream

OLD_KEY = "the key that the deployment began with"
NEW_KEY = "the key that replaces it, also long enough"
TEST_CONNECTION = "/api/connectors/hr/test"

pytestmark = pytest.mark.environment(SECRET_KEY=OLD_KEY)


@pytest.fixture
def token(app, workspace_id):
    secret = create_token(app, workspace_id, "admin")
    with FaultyUpstream() as upstream:
        add_connector(client_with(app, secret), "hr", "command", upstream.command_settings())
        yield secret


def with_new_key(environment, old_keys=""):
    keys = {"SECRET_KEY": NEW_KEY, "SYNCSTEAD_OLD_SECRET_KEYS": old_keys}
    return create_app(Settings.from_environment(environment | keys))


def test_after_rotation_the_old_key_is_no_longer_needed(environment, token, caplog):
    rotating = with_new_key(environment, old_keys=OLD_KEY)
    assert client_with(rotating, token).post(TEST_CONNECTION).json["ok"]
    with rotating.app_context():
        assert reencrypt_secrets() == 2

    rotated = with_new_key(environment)

    assert client_with(rotated, token).post(TEST_CONNECTION).json["ok"]
    with rotated.app_context():
        warn_of_unsafe_deployment()
    assert "SECRET_KEY" not in caplog.text


def test_a_wrong_key_is_named_and_damages_nothing(app, environment, token, caplog):
    mistaken = with_new_key(environment)

    refusal = client_with(mistaken, token).post(TEST_CONNECTION)
    with mistaken.app_context():
        warn_of_unsafe_deployment()
        with pytest.raises(WrongSecretKey):
            reencrypt_secrets()

    assert (refusal.status_code, refusal.json["error"]["code"]) == (503, "wrong_secret_key")
    assert "another SECRET_KEY" in caplog.text
    assert client_with(app, token).post(TEST_CONNECTION).json["ok"]
