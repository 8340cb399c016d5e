"""Comparing distinguished names (RFC 4514), however they are spelled."""

import re
import unicodedata

# Each part of a name, in the name's own order and in one spelling.
Name = tuple[str, ...]

_ASSERTION = re.compile(
    r"""\s*([A-Za-z0-9][\w.-]*)\s*=\s*(?:"((?>[^"\\]|\\.)*+)"\s*|((?>[^,;+\\]|\\.)*+))([,;+]|\Z)""",
    re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(?:([0-9A-Fa-f]{2})|(.))", re.DOTALL)
_SPECIAL = re.compile(r'[\x00-\x1f"#+,;<=>\\]')
# The usual naming attributes also go by a long name and by a number (RFC 4519, RFC 4524).
_OTHER_NAMES = {
    "cn": ("commonname", "2.5.4.3"),
    "c": ("countryname", "2.5.4.6"),
    "l": ("localityname", "2.5.4.7"),
    "st": ("stateorprovincename", "2.5.4.8"),
    "o": ("organizationname", "2.5.4.10"),
    "ou": ("organizationalunitname", "2.5.4.11"),
    "uid": ("userid", "0.9.2342.19200300.100.1.1"),
    "mail": ("rfc822mailbox", "0.9.2342.19200300.100.1.3"),
    "dc": ("domaincomponent", "0.9.2342.19200300.100.1.25"),
}
_SHORT_NAMES = {other: short for short, others in _OTHER_NAMES.items() for other in others}


def parse_name(dn: str) -> Name | None:
    """None if this is not a distinguished name."""
    parts: list[str] = []
    assertions: list[str] = []
    position = 0
    while match := _ASSERTION.match(dn, position):
        attribute, quoted, plain, separator = match.groups()
        # NUL marks the joints, because unlike "+" and "," no directory allows it in a value.
        assertions.append(f"{_short(attribute)}\0{folded(_unescaped(quoted or plain or ''))}")
        if separator != "+":
            parts.append("\0".join(sorted(assertions)))
            assertions = []
        if not separator:
            return tuple(parts)
        position = match.end()
    return None


def standard_spelling(dn: str) -> str:
    """The same name without the older forms that a server may refuse. Values are not folded."""

    def respelled(match: re.Match[str]) -> str:
        attribute, quoted, plain, separator = match.groups()
        value = _unescaped(quoted or plain or "").strip(" ")
        escaped = _SPECIAL.sub(lambda special: f"\\{ord(special[0]):02X}", value)
        return f"{_short(attribute)}={escaped}{separator.replace(';', ',')}"

    return _ASSERTION.sub(respelled, dn)


def is_within(name: Name, base: Name) -> bool:
    return not base or name[-len(base) :] == base


def naming_values(dn: str) -> dict[str, str]:
    """The folded values in the first part of a name, by attribute in lower case."""
    name = parse_name(dn)
    joined = name[0].split("\0") if name else []
    return dict(zip(joined[::2], joined[1::2], strict=False))


def folded(value: str) -> str:
    """As directories compare text. Not `casefold`: to them, Weiß and Weiss are two people."""
    return " ".join(unicodedata.normalize("NFKC", value).lower().split())


def _short(attribute: str) -> str:
    name = attribute.lower().removeprefix("oid.")
    return _SHORT_NAMES.get(name, name)


def _unescaped(value: str) -> str:
    if "\\" not in value:
        return value
    raw = _ESCAPE.sub(lambda match: match[2] or bytes.fromhex(match[1].decode()), value.encode())
    return raw.decode(errors="replace")
