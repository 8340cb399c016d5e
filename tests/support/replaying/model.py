"""What an application knows of one connector from a snapshot and the changes delivered since."""

from tests.support.lying.directory import GROUP, USER
from tests.support.replaying.witness import DIRECT, TRANSITIVE


def memberships_in(snapshot):
    return {(group_id, member["externalId"]) for group_id, member in snapshot.pairs(DIRECT)}


def access_in(snapshot, watched):
    """With the user's resource id, since one who is deleted and made again is another."""
    return {
        (group_id, member["externalId"], member["id"])
        for group_id, member in snapshot.pairs(TRANSITIVE)
        if group_id in watched
        and member["resourceType"] == USER
        and member["profile"]["active"] is not False
    }


class Copy:
    """No user has a group's external id here."""

    def __init__(self, snapshot, watched):
        self._live = {key for key, one in snapshot.resources.items() if not one["staleSince"]}
        self.stated = _stated_in(snapshot.resources)
        self.access = access_in(snapshot, watched)

    @property
    def memberships(self):
        """A group may list itself, but `/members` never does."""
        return {pair for pair in self.stated if self._live.issuperset(pair) and pair[0] != pair[1]}

    def apply(self, change):
        """Gives whether it was news: nothing is added twice, nor removed before it was added."""
        data = change["data"]
        match change["type"].split("."):
            case ["resource", "created" | "restored" | "stale" as what]:
                return _put(self._live, data["externalId"], what != "stale")
            case ["resource", "deleted"]:
                self._live.discard(data["externalId"])
            case ["membership", what]:
                return _put(self.stated, pair_of(change), what == "added")
            case ["access", what]:
                key = *pair_of(change), data["member"]["resourceId"]
                return _put(self.access, key, what == "granted")
        return True


def pair_of(change):
    return change["data"]["group"]["externalId"], change["data"]["member"]["externalId"]


def _put(held, item, belongs):
    was_news = (item in held) != belongs
    (held.add if belongs else held.discard)(item)
    return was_news


def _stated_in(resources):
    """A group's own `members` if it has that list, else the users whose `groups` claim it."""

    def claimants(group_id):
        return [
            k for k, one in resources.items() if group_id in one["attributes"].get("groups", ())
        ]

    return {
        (group_id, member_id)
        for group_id, group in resources.items()
        if group["resourceType"] == GROUP
        for member_id in group["attributes"].get("members", claimants(group_id))
    }
