"""The migrations produce exactly the schema that the models declare."""

from sqlalchemy import create_engine, make_url

from app.core.database import Model, db

# Alembic's own comparison skips CHECK constraints and the conditions of partial indexes.
# Models declare no triggers.
DESCRIPTION = """
SELECT concat_ws(' ', table_name, column_name, udt_name, is_nullable, column_default,
                 collation_name)
FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
WHERE table_schema = 'public' AND table_type = 'BASE TABLE'
UNION SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'
UNION SELECT concat_ws(' ', conrelid::regclass, conname, pg_get_constraintdef(oid))
FROM pg_constraint WHERE connamespace = 'public'::regnamespace AND contype <> 't'
"""


def described(connection):
    lines = connection.exec_driver_sql(DESCRIPTION).scalars()
    return {line for line in lines if "alembic_version" not in line}


def test_the_migrations_produce_the_models_schema(app, servers):
    url = make_url(servers.create_database()).set(drivername="postgresql+psycopg")
    engine = create_engine(url)
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE EXTENSION pg_trgm")
        Model.metadata.create_all(connection)
        declared = described(connection)
    engine.dispose()

    with app.app_context():
        assert described(db.session.connection()) == declared
    assert any("connector_resource_identity_key" in line for line in declared)
