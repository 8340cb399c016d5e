from app.core.database import sql


def resources_read():
    """By this connection since it last reported its statistics, which it does only when idle."""
    return sql(
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables"
        " WHERE relname = 'connector_resource'"
    ).scalar()
