from importlib import import_module

from tests.support.feed import Source
from tests.support.sources import run_sql

USER_IDS = [
    "ada",
    "",
    "😀" * 200,
    7,
    -7,
    7.0,
    -0.0,
    7.5,
    2**70,
    2.0**53,
    1e300,
    True,
    ["ada"],
    None,
]


def test_the_migration_gives_stored_records_the_keys_that_a_write_would(app, workspace_id):
    source = Source(app, workspace_id, "tenant")
    for kind in ("membership", "profile", "role"):
        source.put_each(
            kind, {str(n): {"userId": one} for n, one in enumerate(USER_IDS)} | {"x": {}}
        )
    keys = "SELECT * FROM resource_key WHERE field = 'userId' ORDER BY resource_id"
    written = run_sql(app, keys)
    run_sql(app, "DELETE FROM resource_key")

    statement = import_module("migrations.versions.0022_licenses").KEYS_OF_USERS
    run_sql(app, statement.replace("%", "%%"))

    assert run_sql(app, keys) == written
    assert len(written) == 2 * (len(USER_IDS) + 1)
