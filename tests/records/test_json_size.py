import json
import random

import pytest

from app.records.json_size import count_values, has_more_bytes, has_more_values
from tests.support.damage import made_up


def values_in(value):
    if isinstance(value, dict):
        return 1 + (sum(1 + values_in(inner) for inner in value.values()) or 1)
    return 1 + (sum(map(values_in, value)) or 1) if isinstance(value, list) else 1


@pytest.mark.parametrize("indent", [None, 2])
def test_the_count_is_that_of_the_parsed_values(indent):
    chance = random.Random(2)
    document = [made_up(chance) for _ in range(20_000)]
    text = json.dumps(document, indent=indent).encode()

    assert count_values(text) == (count := values_in(document))
    assert (has_more_values(text, count - 1), has_more_values(text, count)) == (True, False)


@pytest.mark.parametrize("shift", range(5))
def test_an_escape_is_understood_wherever_it_falls(shift):
    text = json.dumps([" " * shift + '\\",' * 120_000, "\\" * 300_000, 1]).encode()
    assert count_values(text) == 4


def test_utf_16_hides_no_values():
    text = json.dumps(["\u2200", [0] * 1000], ensure_ascii=False).encode("utf-16")
    assert has_more_values(text, 1000)


def test_indentation_and_escapes_do_not_count_as_size():
    document = {"names": ["é/é"] * 1000}
    size = len(json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode())
    text = json.dumps(document, indent=8).replace("/", "\\/").encode()

    assert (has_more_bytes(text, size - 1), has_more_bytes(text, size)) == (True, False)
    assert has_more_bytes(json.dumps(" " * 100).encode(), 100)
