"""An old and a new value as text, cut down to the part in which they differ."""

from typing import Any, NamedTuple

from app.dashboard.formatting import json_text

# In characters: a value that is shown whole, and what is kept around and of a differing part.
_SHORT = 100
_CONTEXT = 24
_MOST_DIFFERING = 240
_VISIBLE_SPACES = str.maketrans({" ": "␣", "\t": "⇥", "\n": "↵", "\r": "␍"})


class Excerpt(NamedTuple):
    before: str
    differing: str
    after: str


class Excerpts(NamedTuple):
    # None where there is no value.
    old: Excerpt | None
    new: Excerpt | None
    is_cut: bool


def as_text(value: Any, indent: int | None = None) -> str:
    return value if isinstance(value, str) and value else json_text(value, indent)


def excerpts(old: Any, new: Any) -> Excerpts:
    texts = ["" if value is None else as_text(value) for value in (old, new)]
    if texts[0] == texts[1]:
        # Such as the text "1" and the number 1.
        texts = [json_text(value, None) for value in (old, new)]
    start = end = 0
    looks_alike = texts[0].split() == texts[1].split()
    if looks_alike or max(map(len, texts)) > _SHORT:
        start = _common_start(*texts)
        end = _common_start(*(text[start:][::-1] for text in texts))
    parts = [
        Excerpt(text[:start], text[start : len(text) - end], text[len(text) - end :])
        for text in texts
    ]
    cut = [_cut(part) for part in parts]
    shown = [
        None if value is None else _with_visible_spaces(part) if looks_alike else part
        for value, part in zip((old, new), cut, strict=True)
    ]
    return Excerpts(shown[0], shown[1], is_cut=cut != parts)


def _common_start(one: str, other: str) -> int:
    differing = (n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))


def _cut(part: Excerpt) -> Excerpt:
    before, differing, after = part
    half = _MOST_DIFFERING // 2
    if len(differing) > _MOST_DIFFERING:
        # Both of its ends differ from the other value's.
        differing = f"{differing[:half]} … {differing[-half:]}"
    return Excerpt(
        before if len(before) <= _CONTEXT else "…" + before[-_CONTEXT:],
        differing,
        after if len(after) <= _CONTEXT else after[:_CONTEXT] + "…",
    )


def _with_visible_spaces(part: Excerpt) -> Excerpt:
    return part._replace(differing=part.differing.translate(_VISIBLE_SPACES))
