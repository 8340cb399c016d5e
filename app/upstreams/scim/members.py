"""The members that a list of groups leaves out.

SCIM writes "no members" by leaving `members` out or null. Servers do the same to a group that is
too large to list, so only a single fetch tells the two apart. Others list only some members,
which nothing shows, so a setting has every group fetched.
"""

from typing import Any

from app.records.hidden_members import hide_members
from app.records.record import GROUP, id_if_usable, rejected_record, sound_records
from app.upstreams.base import RawRecord
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import HttpClient
from app.upstreams.http.reply import Reply, pick
from app.upstreams.http.retries import RateLimited
from app.upstreams.scim.mapping import records_of
from app.upstreams.scim.pager import Pager, PagingStyle
from app.upstreams.scim.resources import PATHS, record_in, url_of

_NO_SUCH_ROUTE = (404, 405, 501)
_REFUSALS = (*_NO_SUCH_ROUTE, 400, 403, 410, 413, 422)
# More than this on one page is an outage, not a few groups that are too large for the server.
_MOST_FAILURES = 3
_GROUPS_SAMPLED = 100
_GROUPS_TRIED = 3


class UnlistedMembers:
    """Fetches unlisted members, and remembers across pages how the server lists them."""

    def __init__(self, paging: PagingStyle, fetches_all: bool = False) -> None:
        self._fetches_all = fetches_all
        self._paging = paging
        self._lists_members = False
        self._lists_empty_members = False
        # None until it is known.
        self._gives_single_groups: bool | None = None

    def needs_fetch(self, group: RawRecord) -> bool:
        return self._fetches_all or _members(group) is None

    def fill_in(self, http: HttpClient, records: list[Any]) -> None:
        """Adds the missing `members`. Rejects a group whose members cannot be determined."""
        groups = sound_records(records)
        self._note_listed(groups)
        page_shows_members = any(map(_members, groups))
        refusals, failures = [], 0
        for group in filter(self.needs_fetch, groups):
            try:
                reply = _ask_for(http, group)
                if reply.ok:
                    self._gives_single_groups = True
                    is_whole = page_shows_members and _members(group) is None
                    _take(group, record_in(http, reply), is_whole)
                else:
                    refusals.append((group, reply))
            except UpstreamError as error:
                failures += 1
                if error.permanent or isinstance(error, RateLimited) or failures > _MOST_FAILURES:
                    raise
                _reject(group, error.message)
        if refusals and self._gives_single_groups is None:
            self._try_other_groups(http, {id_if_usable(group) for group, _ in refusals})
        for group, reply in refusals:
            if reply.status == 403 and self._gives_single_groups:
                hide_members(
                    group, "It refuses to give such a group singly. Let the credentials read it."
                )
            elif not self._list_has_the_last_word(reply):
                _reject(group, http.describe(reply))

    def _note_listed(self, groups: list[RawRecord]) -> None:
        self._lists_members |= any(map(_members, groups))
        self._lists_empty_members |= [] in map(_members, groups)

    def _try_other_groups(self, http: HttpClient, refused: set[str | None]) -> None:
        """A server without single fetches refuses every group, and not just these."""
        sample = Pager(http, PATHS[GROUP], self._paging, None).first(_GROUPS_SAMPLED)
        groups = sound_records(records_of(sample.resources))
        self._note_listed(groups)
        others = [group for group in groups if id_if_usable(group) not in refused]
        others.sort(key=lambda group: _members(group) is None)
        self._gives_single_groups = any(_ask_for(http, one).ok for one in others[:_GROUPS_TRIED])

    def _list_has_the_last_word(self, refusal: Reply) -> bool:
        """Whether no `members` means empty. It must, if groups cannot be fetched singly."""
        # A server that writes `[]` for an empty group means something else by leaving it out.
        if self._gives_single_groups or self._lists_empty_members or self._fetches_all:
            return False
        return self._lists_members or refusal.status in _NO_SUCH_ROUTE


def _members(group: RawRecord) -> Any:
    return pick(group, "attributes", "members")


def _ask_for(http: HttpClient, group: RawRecord) -> Reply:
    return http.get(url_of(http, GROUP, str(id_if_usable(group))), _REFUSALS)


def _take(group: RawRecord, fetched: RawRecord, is_whole_if_empty: bool) -> None:
    if id_if_usable(fetched) != id_if_usable(group):
        _reject(group, "The single fetch did not give this group's id.")
    elif _members(group) and not _members(fetched):
        _reject(group, "The single fetch shows no `members`, although the list does.")
    # If the page lists other groups' members, an empty group was listed in full and is kept.
    elif _members(fetched) or not is_whole_if_empty:
        group.update(fetched)


def _reject(group: RawRecord, cause: str) -> None:
    extent = "are not" if _members(group) is None else "may not all be"
    reason = f"its members {extent} in the list, and could not be fetched singly. {cause}"
    group.update(rejected_record(group, reason.rstrip(".")))
