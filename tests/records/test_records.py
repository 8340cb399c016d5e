"""Whatever a record holds, its hash and its stored attributes say the same."""

import hashlib
import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from app.records.shaper import Shaper

LIKE_THE_NEXT_FIELD = '},"displayName":"'
TEXTS = st.lists(
    st.sampled_from([LIKE_THE_NEXT_FIELD, "displayName", "\\u0000", "\ud800", *'\0\n\\"{[,:é'])
).map("".join)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(TEXTS, st.none() | TEXTS, st.dictionaries(TEXTS, VALUES, max_size=3))
@example(LIKE_THE_NEXT_FIELD, LIKE_THE_NEXT_FIELD, {"a": 1, "displayName": "inner"})
def test_the_hash_is_that_of_the_cleaned_fields(name, email, attributes):
    raw = {"externalId": LIKE_THE_NEXT_FIELD, "displayName": name, "email": email}

    record = Shaper("user").shape_one(raw | {"attributes": attributes})

    text = json.dumps(record.as_json(), sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    assert record.sync_hash == hashlib.sha256(text.encode()).digest()
    assert Shaper("user").shape_one(record.as_json()) == record


@pytest.mark.parametrize(("levels", "rejected"), [(62, 0), (63, 1)])
def test_a_record_of_many_lists_is_judged_by_its_deepest(levels, rejected):
    attributes = {"wide": [[]] * 100, "deep": json.loads("[" * levels + "]" * levels)}
    shaped = Shaper("user").shape([{"externalId": "a", "attributes": attributes}])
    assert len(shaped.rejections) == rejected
