"""What "in any letter case" means for filters and field names, whatever the database's locale."""

import unicodedata
from functools import cache

# No later character has an upper and a lower case.
_LAST_CASED = 0x1E943


def caseless(text: str) -> str:
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", text).translate(lower_cases()).replace("ß", "ss")


@cache
def lower_cases() -> dict[int, str]:
    """One character for one, so that SQL's `translate` can do the same."""
    table = {ord("İ"): "i"}
    for character in map(chr, range(_LAST_CASED + 1)):
        lower = folded if len(folded := character.casefold()) == 1 else character.lower()
        if lower != character and len(lower) == 1:
            table[ord(character)] = lower
    return table
