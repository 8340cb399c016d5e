"""Deleting the oldest commits of the change log, with the past that they ended."""

from datetime import datetime

from app.core.database import planning_without, sql

_COMMITS = 500
_ROWS = 5000

# A workspace's commits are in the same order by number and by time.
_OLDEST = f"""
SELECT workspace_id, max(number), max(made_at) FROM (
    SELECT workspace_id, number, made_at FROM change_batch WHERE workspace_id = (
        SELECT workspace_id FROM change_batch WHERE made_at < %(before)s ORDER BY made_at LIMIT 1
    ) ORDER BY number LIMIT {_COMMITS}
) oldest WHERE made_at < %(before)s GROUP BY workspace_id
"""
_EXPIRED = "change_batch b WHERE workspace_id = %(workspace)s AND number <= %(number)s"
_ENDS = f"(SELECT collection_id, max(last_position) AS position FROM {_EXPIRED} GROUP BY 1) ends"
_ENDED = "collection_id = ends.collection_id AND until_seq <= ends.position"
# Each table, with what selects its rows. The batches go last, since the others are found by them.
_SELECTED = (
    ("change", f"(SELECT id FROM {_EXPIRED}) expired", "batch_id = expired.id"),
    ("former_version", _ENDS, _ENDED),
    ("former_membership", _ENDS, _ENDED),
)
_MARK = """
UPDATE change_log SET purged_to = %(number)s, purged_until = %(made_at)s
WHERE workspace_id = %(workspace)s AND purged_to < %(number)s
"""


def trim_log(before: datetime) -> int:
    """In the maintenance scope. Deletes some rows, and returns how many. The caller commits.

    The mark rises in the same transaction, so no follower can miss a change unawares.
    """
    with planning_without("seqscan"):
        if (oldest := sql(_OLDEST, {"before": before}).first()) is None:
            return 0
        parameters = dict(zip(("workspace", "number", "made_at"), oldest, strict=True))
        for table, owners, condition in _SELECTED:
            own = f"LATERAL (SELECT ctid FROM {table} WHERE {condition} OFFSET 0) own"
            some = f"SELECT own.ctid FROM {owners}, {own} LIMIT {_ROWS}"
            deleting = f"DELETE FROM {table} WHERE ctid = ANY(ARRAY({some}))"
            if deleted := sql(deleting, parameters).rowcount:
                break
        else:
            deleted = sql(f"DELETE FROM {_EXPIRED}", parameters).rowcount
    # Last, since every commit in the workspace waits for this row.
    sql(_MARK, parameters)
    return deleted
