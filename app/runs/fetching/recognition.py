"""Spares a full pass the reading of records whose text is, byte for byte, what it was last time.

A record that is not recognised goes the usual way, so a miss costs only time.
"""

from hashlib import sha256
from itertools import chain
from pathlib import Path

from app.mirror.write.listings import Listing
from app.runs.fetching.lots import Lot
from app.runs.fetching.page_cleaning import FetchedPage, PageCleaner
from app.runs.fetching.page_digests import PageDigests, Positions

# Removals upstream pull records forward from the pages that follow.
_PAGES_AHEAD = 2


def _digest_of_the_code() -> str:
    """A release that maps, cleans or filters differently must not trust what an earlier noted."""
    package = Path(__file__).parents[1]
    folders = (package / name for name in ("core", "upstreams", "sync"))
    modules = sorted(module for folder in folders for module in folder.rglob("*.py"))
    return sha256(b"".join(module.read_bytes() for module in modules)).hexdigest()[:16]


_CODE = _digest_of_the_code()


class Recogniser:
    """For each lot: `sift`, store what is left, then `remember`, all in one transaction."""

    def __init__(self, listing: Listing, settings_basis: str, cleaner: PageCleaner) -> None:
        self._listing = listing
        self._digests = PageDigests(listing.collection_id, f"{settings_basis}/{_CODE}")
        self._cleaner = cleaner
        self._mostly_known = listing.live_at_start > 0
        # By page number: what the last listing noted, and what this lot was found to hold of it.
        self._noted: dict[int, Positions] = {}
        self._recognised: dict[int, Positions] = {}

    def expects_known(self) -> bool:
        """If not, the fetching thread had better read every text, beside the storing."""
        return self._mostly_known

    def sift(self, lot: Lot) -> list[int]:
        """Leaves the lot with the other records, shaped, and gives the serials of the known."""
        first = self._listing.walk.pages + 1
        self._recognised = {}
        if not any(fetched.digests for fetched in lot.pages):
            return []
        self._noted = self._digests.load(range(first, first + len(lot.pages) + _PAGES_AHEAD))
        hints = self._hints(lot)
        hinted = [*chain.from_iterable(page.values() for page in hints)]
        serials = self._digests.current_serials(hinted)
        for place, known in enumerate(hints):
            if len(serials) < len(hinted):
                known = {digest: at for digest, at in known.items() if at in serials}
            lot.pages[place], self._recognised[first + place] = self._read(lot.pages[place], known)
        return [serials[at] for page in self._recognised.values() for at in page.values()]

    def remember(self, lot: Lot, positions: dict[str, int]) -> None:
        changed = {}
        for (number, page), fetched in zip(self._recognised.items(), lot.pages, strict=False):
            for digest, record in zip(fetched.digests, fetched.shaped.records, strict=False):
                if position := positions.get(record.external_id):
                    page[digest] = position
            if page != self._noted.get(number, {}):
                changed[number] = page
        if changed:
            self._digests.save(changed)
        if self._noted and lot.pages[-1].page.next_cursor is None:
            self._digests.drop_after(self._listing.walk.pages)

    def _hints(self, lot: Lot) -> list[Positions]:
        """For each page, where its texts stood when they were noted. Those may have moved on."""
        noted: Positions = {}
        for page in self._noted.values():
            noted |= page
        hints = [{d: noted[d] for d in fetched.digests if d in noted} for fetched in lot.pages]
        self._mostly_known = 2 * sum(map(len, hints)) > sum(len(f.digests) for f in lot.pages)
        return hints

    def _read(self, fetched: FetchedPage, known: Positions) -> tuple[FetchedPage, Positions]:
        """What is left to store of the page, and what was taken out of it."""
        if fetched.page.unread is None:
            return fetched, {}
        if rest := self._cleaner.read_except(fetched, fetched.page.unread, known):
            return rest, known
        return self._cleaner.clean(fetched.requested_at, fetched.page, is_first=False), {}
