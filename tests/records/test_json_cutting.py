import json
import random

import pytest

from app.records.json_cutting import Cutter, parse_part
from tests.support.damage import made_up


def cut(text):
    cutter = Cutter(text)
    parts = {name: [cutter.value() for _ in cutter.items()] for name in cutter.fields()}
    cutter.require_end()
    return {name: list(map(parse_part, texts)) for name, texts in parts.items()}


@pytest.mark.parametrize("indent", [None, 1])
def test_the_parts_are_those_that_a_parser_finds(indent):
    chance = random.Random(3)
    sizes = [0, 1, 5, 30, 200, 8000] + [chance.randrange(40) for _ in range(100)]
    document = {
        '"]': [made_up(chance) for _ in range(300)],
        "large": [[made_up(chance) for _ in range(size)] for size in sizes],
        "none": [],
    }
    assert cut(json.dumps(document, indent=indent).encode()) == document


def test_a_text_that_is_cut_off_anywhere_is_refused():
    whole = json.dumps({"a": [1, '"]}', {"b": ["\\", []]}], "c": []}).encode()
    for length in range(len(whole)):
        with pytest.raises(ValueError, match="expected"):
            cut(whole[:length])
