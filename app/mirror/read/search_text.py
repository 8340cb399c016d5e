"""What the search table holds of a resource, normalised independently of the database's locale.

Its `haystack` has two parts under one trigram index: what `search` looks in, and then the words
that `q` looks in, field by field. Its `facts` are what filters compare most often.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping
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
# In place of a value that equals the email. Indexing it three times would slow every first sync.
AS_THE_EMAIL = "\x1c"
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
_ONE_PLAIN_WORD = re.compile(r"\w[\w.@+]*(?<!\.)", re.ASCII)
# An external id keeps its case, and an address is only lowered, so that no two become one.
_AS_FACT: dict[str, Callable[[str], str]] = {
    "managerId": str,
    "email": str.lower,
    "emails": str.lower,
}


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
    profile = standard_fields(resource_type, profile)
    searched = fold(f"{display_name}{SEPARATOR}{email or ''}{SEPARATOR}{external_id}")
    words = _words_by_field(display_name, email, profile)
    haystack = f"{searched.replace(BEFORE_WORDS, SEPARATOR)}{BEFORE_WORDS}{words}"
    return Entry(sort_key(display_name), haystack, _facts_json(display_name, email, profile))


def _words_by_field(display_name: str, email: str | None, profile: Mapping[str, Any]) -> str:
    def value(text: str | None) -> str:
        if text == email:
            return AS_THE_EMAIL
        return as_value(words_of(text)) if text else ""

    fields = (
        as_value(words_of(display_name)),
        as_value(words_of(email)) if email else "",
        value(profile.get("userName")),
        value(profile.get("employeeNumber")),
        "".join(map(value, profile.get("emails", ()))),
    )
    return BETWEEN_FIELDS.join(fields)


def _facts_json(display_name: str, email: str | None, profile: Mapping[str, Any]) -> str:
    facts: dict[str, Any] = {"displayName": caseless(display_name)}
    if email is not None:
        facts["email"] = email.lower()
    for name in STANDARD_FIELDS[USER]:
        if (value := profile.get(name)) or value is False:
            facts[name] = _AS_FACT.get(name, caseless)(value) if type(value) is str else value
    return json_codec.dumps(facts).decode()


def standard_fields(resource_type: str, profile: Mapping[str, Any]) -> Mapping[str, Any]:
    """A mapping may give another type a field of a user's, with any JSON in it."""
    if resource_type == USER:
        return profile
    found = {name: profile[name] for name in STANDARD_FIELDS[USER] if name in profile}
    for name in found.keys() - {"active"}:
        found[name] = addresses_of([found[name]]) if name == "emails" else text_of(found[name])
    return found


def as_fact(field: str, text: str) -> str:
    return _AS_FACT.get(field, caseless)(text)


def fold(text: str) -> str:
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text.casefold())


def words_of(text: str) -> list[str]:
    """Sorted, and without letter case, accents, apostrophes or the punctuation around names."""
    if _ONE_PLAIN_WORD.fullmatch(text):
        return [text.lower()]
    if text.isascii():
        # These short cuts count, since this runs for every record that is written.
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
