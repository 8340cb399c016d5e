"""A page of a large group's members, from its roster. The reader first brings that up to date."""

import time
from uuid import UUID

from app.core.database import action, db, sql, workspace_scope
from app.mirror.models import SHADOWED, Roster
from app.mirror.read.bookmarks import Continued, Window
from app.mirror.write.rosters import Source, begin_rosters, has_reached, source_of, take_step
from app.mirror.write.stored import walking_an_index
from app.records.record import GROUP, USER

# After this long the members are found without the roster, which its keeper may have frozen on.
_PATIENCE_SECONDS = 10
_PAUSE_SECONDS = 0.05

_PART = """(
    SELECT resource_id AS id, name FROM roster_entry
    WHERE collection_id = %(collection)s AND group_id = %(group)s AND part = '{part}'
      AND {condition}
    ORDER BY name, resource_id LIMIT %(offset)s::int8 + %(limit)s
)"""
# In one statement, so that the total is that of these entries.
_PAGE = """
WITH page AS (SELECT * FROM ({parts}) parts ORDER BY name, id OFFSET %(offset)s LIMIT %(limit)s)
SELECT sizes, ARRAY(SELECT id FROM page), ARRAY(SELECT name FROM page)
FROM roster WHERE group_id = %(group)s
"""


def page_from_roster(seen: Source, transitive: bool, window: Window) -> Continued[UUID] | None:
    """None if the roster cannot tell. `seen` is the group as the caller's scope sees it."""
    # Where a share leaves out the users, none is a member, and none takes a group's place.
    nested, other = GROUP, USER if seen.users_id else SHADOWED
    condition = window.condition("name", "resource_id")
    parts = " UNION ALL ".join(_PART.format(part=p, condition=condition) for p in (nested, other))
    parameters = window.parameters() | {"group": seen.group_id, "collection": seen.collection_id}
    # A roster holds both users and groups, so no share reveals it.
    with workspace_scope(seen.workspace_id):
        source = seen if seen.users_id else source_of(seen.group_id, or_has_roster=True)
        if source is None or not _catch_up(source):
            return None
        with walking_an_index():
            found = sql(_PAGE.format(parts=parts), parameters).first()
    if found is None:
        return None
    sizes, ids, names = found
    counts = {part: sizes.get(part, 0) for part in (nested, other)}
    total = sum(counts.values())
    if transitive and total > counts.get(USER, 0):
        return None
    return window.page(total, ids, names)


def _catch_up(source: Source) -> bool:
    """With all that was written before `source` was read. No connection is held while waiting."""
    gives_up_at = time.monotonic() + _PATIENCE_SECONDS
    while True:
        roster = db.session.get(Roster, source.group_id, populate_existing=True)
        if roster is None or roster.users_id != source.users_id:
            # The group may have shrunk meanwhile, or a collection of users have come or gone.
            if (newer := source_of(source.group_id)) is None:
                return False
            source = newer
        if roster and has_reached(roster, source):
            return True
        if time.monotonic() > gives_up_at:
            return False
        with action():
            if roster is None:
                begin_rosters(source.connector_id, [source.group_id])
                continue
            is_waiting = take_step(source.connector_id, source.group_id) is None
        if is_waiting:
            time.sleep(_PAUSE_SECONDS)
