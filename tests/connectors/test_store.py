import pytest

from app.connectors.settings import stored_settings
from app.connectors.store import ConnectorChanges, NewConnector, create_connector, update_connector
from app.core.database import sql
from app.core.errors import Conflict, Invalid

SETTINGS = {"baseUrl": "https://idp.example.com/scim", "bearerToken": "very-secret-token"}


def create(name="Directory", **fields):
    return create_connector(NewConnector(name=name, type="scim", settings=SETTINGS, **fields))


@pytest.fixture
def connector(in_workspace):
    return create()[0]


def token_of(connector):
    return stored_settings(connector).bearer_token.get_secret_value()


def test_no_secret_is_stored_in_the_clear(in_workspace):
    connector, webhook_secret = create()

    rows = "SELECT c::text FROM connector c UNION SELECT a::text FROM audit_log a"
    stored = " ".join(sql(rows).scalars())

    for secret in ("very-secret-token", webhook_secret):
        assert secret not in stored
        assert secret.encode().hex() not in stored
    assert token_of(connector) == "very-secret-token"


@pytest.mark.parametrize("changes", [{}, {"bearerToken": ""}, {"bearerToken": "**********"}])
def test_a_secret_that_is_left_out_blank_or_masked_is_kept(connector, changes):
    update_connector(connector, ConnectorChanges(settings=changes))

    assert (token_of(connector), connector.settings_revision) == ("very-secret-token", 1)


def test_a_new_address_needs_the_secret_again(connector):
    moved = {"baseUrl": "https://elsewhere.example.com/scim"}

    with pytest.raises(Invalid) as refusal:
        update_connector(connector, ConnectorChanges(settings=moved))
    assert [problem.field for problem in refusal.value.details] == ["settings.bearerToken"]

    update_connector(connector, ConnectorChanges(settings=moved | {"bearerToken": "another"}))
    assert token_of(connector) == "another"


def test_giving_the_secrets_anew_mends_a_lost_key(connector):
    sql("UPDATE connector SET sealed_secrets = 'sealed under a lost key'")

    update_connector(connector, ConnectorChanges(settings={"bearerToken": "typed again"}))

    assert token_of(connector) == "typed again"


def test_slugs_come_from_names_and_never_collide(in_workspace):
    names = ["Équipe RH", "equipe rh", "日本", "New"]

    slugs = [create(name)[0].slug for name in names]

    assert slugs == ["equipe-rh", "equipe-rh-2", "connector", "new-2"]
    with pytest.raises(Conflict):
        create(slug="equipe-rh")
