"""Records that stay JSON texts until they are read, since parsed ones take far more room."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

_PARSED_AT_ONCE = 25
_BYTES_AT_ONCE = 500_000
_SAMPLED_BYTES = 2_000_000


@dataclass(frozen=True)
class LazyRecords(Sequence[Any]):
    """Each use parses the records again, a few at a time. A slice parses none."""

    texts: Sequence[Any]
    # Returns one record for each text, with no I/O.
    read: Callable[[Sequence[Any]], list[Any]]

    def __len__(self) -> int:
        return len(self.texts)

    def __iter__(self) -> Iterator[Any]:
        for span in spans([*map(len, self.texts)], _PARSED_AT_ONCE, _BYTES_AT_ONCE):
            yield from self.read(self.texts[span])

    @overload
    def __getitem__(self, place: int) -> Any: ...
    @overload
    def __getitem__(self, place: slice) -> "LazyRecords": ...
    def __getitem__(self, place: int | slice) -> Any:
        if isinstance(place, slice):
            return LazyRecords(self.texts[place], self.read)
        return self.read([self.texts[place]])[0]


def first_of(records: Sequence[Any], most: int) -> list[Any]:
    """A sample to look at, for an upstream may send all it has. Large records make it shorter."""
    if isinstance(records, LazyRecords):
        most = next(spans([*map(len, records.texts[:most])], most, _SAMPLED_BYTES)).stop
    return list(records[:most])


def spans(sizes: Sequence[int], most_items: int, most_bytes: int) -> Iterator[slice]:
    """Divides items into stretches within both limits. One that is larger stands alone."""
    start = 0
    while start < len(sizes):
        end = min(start + most_items, len(sizes))
        if sum(sizes[start:end]) > most_bytes:
            end, room = start + 1, most_bytes - sizes[start]
            while end < len(sizes) and (room := room - sizes[end]) >= 0:
                end += 1
        yield slice(start, end)
        start = end
