"""What followers' next pulls would bring them, counted at a cost that no backlog can raise."""

from collections.abc import Sequence
from typing import NamedTuple

from app.core.secrets import WrongSecretKey
from app.feed.cursors import Progress, SyncStale, check_not_purged
from app.feed.entries import count_entries
from app.feed.models import Follower
from app.feed.sight import Sight
from app.mirror.models import Collection

# The positions that are looked at for all the followers on one page together.
_EFFORT = 100_000


class Standing(NamedTuple):
    follower: Follower
    collection: Collection
    sight: Sight

    @property
    def positions_behind(self) -> int:
        return self.collection.feed_position - self.follower.position


class Backlog(NamedTuple):
    changes: int = 0
    # If not, there are at least that many.
    is_exact: bool = True
    needs_snapshot: bool = False


def count_backlogs(standings: Sequence[Standing]) -> dict[Standing, Backlog]:
    """The nearest come first, and leave what they do not need of their share to the others."""
    backlogs, effort = {}, _EFFORT
    for done, standing in enumerate(sorted(standings, key=lambda one: one.positions_behind)):
        share = max(1, effort // (len(standings) - done))
        backlogs[standing] = _backlog(standing, share)
        effort -= min(share, max(0, standing.positions_behind))
    return backlogs


def _backlog(standing: Standing, effort: int) -> Backlog:
    follower, collection, sight = standing
    if follower.epoch != collection.feed_epoch:
        return Backlog(needs_snapshot=True)
    if standing.positions_behind <= 0:
        return Backlog()
    # Only its cursor knows whether it stopped in mid-pass, and so would be spared some deletes.
    progress = Progress(follower.position, follower.position, collection.feed_position)
    try:
        check_not_purged(collection, progress, needs_history=sight.is_partial)
        return Backlog(*count_entries(collection, sight, progress, effort))
    except SyncStale:
        return Backlog(needs_snapshot=True)
    except WrongSecretKey:
        # Who could see an erased record is sealed.
        return Backlog(is_exact=False)
