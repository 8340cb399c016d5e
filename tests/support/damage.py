"""Values that spoil a JSON document, to be written over a placeholder in a sound one."""

import json

import pytest

from tests.support.http_server import Response

SPOT = "@spot@"
NOT_UTF_8 = b'"caf\xe9"'
TRICKY = ["", '"', "\\", '\\"', "NaN", "]}[{", ":", "é€😀", "\ud800", "\0", 0, -1.5e300, 10**40]


def made_up(chance, depth=0):
    kind = chance.randrange(4 if depth < 4 else 2)
    if kind < 2:
        return chance.choice([*TRICKY, None, True])
    values = [made_up(chance, depth + 1) for _ in range(chance.randrange(4))]
    return values if kind == 2 else {str(chance.choice(TRICKY)): value for value in values}


def nested(levels):
    return b"[" * levels + b"]" * levels


# By name: the value, and a word of the reason that is given for it.
DAMAGE = {
    "not UTF-8": (NOT_UTF_8, "UTF-8"),
    "half a character": (b'"caf\xe2\x82"', "UTF-8"),
    "control character": (b'"a\nb"', "control character"),
    "broken escape": (rb'"C:\users"', "escape"),
    "field's name": (b'{"caf\xe9": 1}', "name"),
    "5,000 digits": (b"9" * 5000, "digits"),
    "2,000 deep": (nested(2000), "deep"),
    "100,000 deep": (b'{"a":' * 100_000 + b"1" + b"}" * 100_000, "deep"),
}
each_damage = pytest.mark.parametrize(("damage", "reason"), DAMAGE.values(), ids=DAMAGE)


def spoilt(document, damage, spot=SPOT):
    return json.dumps(document).encode().replace(json.dumps(spot).encode(), damage)


def spoil(server, damage, spot=SPOT, kind=None, **selectors):
    """Has the upstream send `damage` wherever it would have sent the text `spot`."""

    def rewrite(request, response):
        return Response(spoilt(response.body, damage, spot), response.status, response.headers)

    server.script(rewrite, kind=kind, **selectors)
