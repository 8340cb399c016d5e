"""What the search table holds of a resource, normalised independently of the database's locale.

Its `haystack` has two parts under one trigram index: what `search` looks in, and then the words
that `q` looks in, field by field. Its `facts` are what filters compare most often.
"""

import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

from app.core import json_codec
from app.records.letter_case import caseless
from app.records.profiles.mapping import STANDARD_FIELDS
from app.records.profiles.values import addresses_of, text_of
from app.records.record import USER

# Between two values, so that no search matches across them.
SEPARATOR = "\x1f"
BEFORE_WORDS = "\x1d"
BETWEEN_FIELDS = "\x1e"
# In the order in which the haystack has their words.
WORD_FIELDS = (
    ("displayName",),
    ("email",),
    ("profile", "userName"),
    ("profile", "employeeNumber"),
    ("profile", "emails"),
)

# Keeps the key well inside what a B-tree entry can hold.
_SORT_KEY_LENGTH = 200
_APOSTROPHES = "'`´ʻʼʹ‘’′＇"
_BETWEEN_WORDS = ',;-‐–—()<>"“”、'
_PLAIN = str.maketrans(
    dict.fromkeys(_APOSTROPHES, "")
    | dict.fromkeys(_BETWEEN_WORDS, " ")
    # Unicode does not take these for a plain letter with an accent, but people do.
    | dict(zip("øłđðħıŧə", "olddhite", strict=True))
    | {"æ": "ae", "œ": "oe", "þ": "th"}
)
_PLAIN_ASCII = bytes.maketrans(b',;-()<>"', b" " * 8)


class Entry(NamedTuple):
    sort_key: str
    haystack: str
    facts_json: str


def entry_of(
    resource_type: str,
    external_id: str,
    display_name: str,
    email: str | None,
    profile: Mapping[str, Any],
) -> Entry:
    facts: dict[str, Any] = {"displayName": caseless(display_name)}
    if email is not None:
        facts["email"] = as_fact("email", email)
    profile = standard_fields(resource_type, profile)
    for name in STANDARD_FIELDS[USER] if profile else ():
        if (value := profile.get(name)) or value is False:
            facts[name] = as_fact(name, value) if type(value) is str else value
    searched = fold(f"{display_name}{SEPARATOR}{email or ''}{SEPARATOR}{external_id}")
    names = (display_name, email, profile.get("userName"), profile.get("employeeNumber"))
    words = [as_value(words_of(name)) if name else "" for name in names]
    words.append("".join(as_value(words_of(address)) for address in profile.get("emails", ())))
    haystack = searched.replace(BEFORE_WORDS, SEPARATOR) + BEFORE_WORDS + BETWEEN_FIELDS.join(words)
    return Entry(sort_key(display_name), haystack, json_codec.dumps(facts).decode())


def standard_fields(resource_type: str, profile: Mapping[str, Any]) -> Mapping[str, Any]:
    """A mapping may give another type a field of a user's, with any JSON in it."""
    if resource_type == USER:
        return profile
    found = {name: profile[name] for name in STANDARD_FIELDS[USER] if name in profile}
    for name in found.keys() - {"active"}:
        found[name] = addresses_of([found[name]]) if name == "emails" else text_of(found[name])
    return found


def as_fact(field: str, text: str) -> str:
    """An external id keeps its case, and an address is only lowered, so that no two become one."""
    if field == "managerId":
        return text
    return text.lower() if field in ("email", "emails") else caseless(text)


def fold(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.casefold())


def words_of(text: str) -> list[str]:
    """Sorted, and without letter case, accents, apostrophes or the punctuation around names."""
    if text.isascii():
        # Bytes are translated several times as fast, and this runs for every record written.
        plain = text.encode().lower().translate(_PLAIN_ASCII, b"'`").decode()
    else:
        # Twice, since decomposing destroys some apostrophes, and brings out some letters.
        decomposed = unicodedata.normalize("NFKD", text.translate(_PLAIN)).casefold()
        plain = _without_accents(decomposed).translate(_PLAIN)
    # Splitting also drops the separators, which count as white space.
    return sorted([word for piece in plain.split() if (word := piece.strip("."))])


def as_value(words: list[str]) -> str:
    """A space comes before each word, and a separator around them all."""
    return f"{SEPARATOR} {' '.join(words)}{SEPARATOR}"


def sort_key(display_name: str) -> str:
    key = fold(display_name[:_SORT_KEY_LENGTH])
    if key.isascii():
        return key
    return _without_accents(unicodedata.normalize("NFD", key))[:_SORT_KEY_LENGTH]


def _without_accents(decomposed: str) -> str:
    return "".join(c for c in decomposed if not unicodedata.combining(c))
