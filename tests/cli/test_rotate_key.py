from contextlib import contextmanager

from app.accounts.key_rotation import secret_key_problem
from app.accounts.workspaces import ensure_default_workspace
from app.cli.data_folder import DataFolder
from app.connectors.store import NewConnector, create_connector
from app.core.database import db, workspace_scope
from app.core.settings import Settings
from app.factory import create_app
from app.feed.signing_keys import sign
from tests.support.commands import ForkedSyncstead, embedded_servers

NEW_KEY = "another key, and as long as a real one would be"


@contextmanager
def with_key(database_url, key):
    with create_app(Settings(database_url, "redis://", key)).app_context():
        yield
        db.session.remove()
        db.engine.dispose()


def store_a_secret(database_url, key):
    with with_key(database_url, key), workspace_scope(ensure_default_workspace()):
        create_connector(NewConnector(name="Shop", type="push"))


def sign_with(database_url, key):
    """Gives the licence's header, which names the signing key."""
    with with_key(database_url, key), workspace_scope(ensure_default_workspace()):
        return sign({"exp": 2_000_000_000}).partition(".")[0]


def can_read_secrets(database_url, key):
    with with_key(database_url, key):
        return secret_key_problem() is None


def test_it_moves_secrets_to_the_environments_key_once_it_is_given_the_old_one(environment):
    url, old_key = environment["DATABASE_URL"], environment["SECRET_KEY"]
    store_a_secret(url, old_key)
    header = sign_with(url, old_key)
    changed = environment | {"SECRET_KEY": NEW_KEY}
    assert "encrypted with another SECRET_KEY" in ForkedSyncstead(changed).refusal("rotate-key")
    assert can_read_secrets(url, old_key)

    ForkedSyncstead(changed | {"SYNCSTEAD_OLD_SECRET_KEYS": old_key}).output("rotate-key")
    assert (can_read_secrets(url, old_key), can_read_secrets(url, NEW_KEY)) == (False, True)
    assert sign_with(url, NEW_KEY) == header


def test_it_replaces_the_folders_key_also_after_an_interrupted_attempt(embedded, data_folder):
    embedded.output("migrate")
    folder = DataFolder(data_folder)
    [old_key] = folder.secret_keys()
    postgres, _ = embedded_servers(data_folder)
    postgres.start()
    store_a_secret(postgres.url, old_key)
    folder.add_secret_key()

    embedded.output("rotate-key")
    [new_key] = folder.secret_keys()
    postgres.start()
    assert not can_read_secrets(postgres.url, old_key)
    assert can_read_secrets(postgres.url, new_key)
