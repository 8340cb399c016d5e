"""Shapes or recognises a piece: as many of a page's records as one transaction should store."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from itertools import compress
from typing import Any

from app.records.record import ShapedRecords
from app.records.shaper import Shaper
from app.runs.excerpts import Excerpt
from app.runs.fetching.recognition import Digests, Entries, Recogniser, Resources, digests_of
from app.upstreams.base import Page
from app.upstreams.lazy_records import LazyRecords


@dataclass(frozen=True)
class Piece:
    """Most pages are one piece."""

    # Both count from 1 within the walk: its page among the pages, and itself among the pieces.
    number: int
    ordinal: int
    requested_at: datetime
    # What the page says of the listing. It has no records, and only this piece's removed ids.
    page: Page
    # Where in the page its first record stands.
    offset: int = 0
    starts_page: bool = True
    ends_page: bool = True
    # On the first piece of a page that is to be captured.
    excerpt: Excerpt | None = None

    shaped: ShapedRecords = field(default_factory=ShapedRecords)
    # The external ids of all shaped and recognised records.
    ids: frozenset[str] = frozenset()
    # The ids of those of its rejected records for which another piece of the page answers.
    taken_elsewhere: frozenset[str] = frozenset()
    size_bytes: int = 0
    # The digest of each shaped record's text, if the upstream gave texts.
    digests: Sequence[bytes] = ()
    # Of the recognised records: positions by digest, and external id and serial by position.
    entries: Entries = field(default_factory=dict)
    recognised: Resources = field(default_factory=dict)
    # All its records, kept only if any is recognised.
    unread: LazyRecords | None = None
    # The entries that the last run saved for the piece of this ordinal.
    stored_entries: Entries = field(default_factory=dict)

    @cached_property
    def memberships(self) -> int:
        """How many members or groups its shaped records list."""
        listing = filter(None, [record.membership_attributes for record in self.shaped.records])
        return sum(len(ids) for one in listing for ids in one.values() if isinstance(ids, list))


class PieceReader:
    def __init__(self, shaper: Shaper, digests: Digests | None) -> None:
        self._shaper = shaper
        self._recogniser = Recogniser(digests) if digests else None

    def read(self, piece: Piece, records: Sequence[Any], may_digest: bool) -> Piece:
        """Shapes only the records that are not recognised, where the piece allows that."""
        if not may_digest or not isinstance(records, LazyRecords) or self._recogniser is None:
            return self._parse(piece, records, ())
        digests = digests_of(records.texts)
        entries, resources = self._recogniser.recognise(piece.ordinal, digests)
        piece = replace(piece, stored_entries=self._recogniser.stored_entries(piece.ordinal))
        if not entries:
            return self._parse(piece, records, digests)
        unknown = [digest not in entries for digest in digests]
        shaped = self._shaper.shape(LazyRecords([*compress(records.texts, unknown)], records.read))
        ids = _ids(shaped).union([external_id for external_id, _ in resources.values()])
        if len(ids) < len(digests):
            # A record was left out or an id came twice, so each record's place in the page matters.
            return self._parse(piece, records, digests)
        return replace(
            piece,
            shaped=shaped,
            ids=ids,
            size_bytes=sum(map(len, records.texts)),
            digests=[*compress(digests, unknown)],
            entries=entries,
            recognised=resources,
            unread=records if piece.starts_page and piece.ends_page else _copy_of(records),
        )

    def parsed_whole(self, piece: Piece) -> Piece:
        """The same piece with none of its records recognised."""
        unread = piece.unread
        return self._parse(piece, unread, digests_of(unread.texts)) if unread else piece

    def without(self, piece: Piece, repeated: set[str]) -> Piece:
        """Counts the records with these ids as duplicates, since later ones take their place."""
        piece = self.parsed_whole(piece)
        records = [one for one in piece.shaped.records if one.external_id not in repeated]
        duplicates = piece.shaped.duplicates + len(repeated)
        shaped = replace(piece.shaped, records=records, duplicates=duplicates)
        return replace(piece, shaped=shaped, ids=_ids(shaped), digests=())

    def _parse(self, piece: Piece, records: Sequence[Any], digests: Sequence[bytes]) -> Piece:
        shaped = self._shaper.shape(records)
        rejected = {rejection.index for rejection in shaped.rejections}
        accepted = [digest for index, digest in enumerate(digests) if index not in rejected]
        shaped.rejections = [replace(r, index=piece.offset + r.index) for r in shaped.rejections]
        return replace(
            piece,
            shaped=shaped,
            ids=_ids(shaped),
            size_bytes=sum([len(record.attributes_json) for record in shaped.records]),
            # With a repeated or suppressed id, the digests no longer line up with the records.
            digests=() if shaped.duplicates or shaped.suppressed else accepted,
            entries={},
            recognised={},
            unread=None,
        )


def _copy_of(records: LazyRecords) -> LazyRecords:
    """Texts are views of their reply, and would keep all of it in memory beside the next."""
    return LazyRecords([*map(bytes, records.texts)], records.read)


def _ids(shaped: ShapedRecords) -> frozenset[str]:
    return frozenset([record.external_id for record in shaped.records])
