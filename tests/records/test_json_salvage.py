import json
import random

import pytest

from app.records import json_salvage
from app.records.json_salvage import Flaw, flaw_in
from app.records.record import BadRecord
from app.records.shaper import Shaper
from tests.support.damage import DAMAGE, NOT_UTF_8, SPOT, each_damage, made_up, spoilt


@each_damage
def test_only_the_damaged_value_is_lost(damage, reason):
    chance = random.Random(1)
    before, after = ([made_up(chance) for _ in range(200)] for _ in range(2))

    parsed = json_salvage.loads(spoilt([before, {"id": "a", "in": [SPOT]}, after], damage))

    assert (parsed[0], parsed[1]["id"], parsed[2]) == (before, "a", after)
    assert reason in flaw_in(parsed[1]).reason
    assert flaw_in([parsed[0], parsed[2]]) is None


def test_each_flaw_keeps_its_own_reason():
    values = [value for value, _ in DAMAGE.values()]
    parsed = json_salvage.loads(b"[%b]" % b",".join(values))
    for value, (_, reason) in zip(parsed, DAMAGE.values(), strict=True):
        assert reason in flaw_in(value).reason


@pytest.mark.parametrize("beside", [b"1", NOT_UTF_8])
def test_a_number_that_is_not_finite_is_stored_as_null(beside):
    record = b'{"externalId": "a", "attributes": {"n": [NaN, -Infinity, 1e999]}}'

    [cleaned] = Shaper("user").shape(json_salvage.loads(b"[%b, %b]" % (record, beside))).records

    assert cleaned.attributes_json == b'{"n":[null,null,null]}'


def test_a_document_that_is_cut_off_anywhere_is_refused():
    deep = json.loads("[" * 210 + "]" * 210)
    whole = spoilt({"list": [{"a": SPOT, "b": '"]}'}, deep, 12], "next": "x"}, NOT_UTF_8)
    assert isinstance(json_salvage.loads(whole)["list"][0]["a"], Flaw)
    for length in range(len(whole)):
        with pytest.raises(ValueError):  # noqa: PT011 - the parser's words differ from cut to cut
            json_salvage.loads(whole[:length])


@pytest.mark.parametrize(
    "document",
    [b"<p>caf\xe9</p>", b"[\xff]", b"[1e999 1]", b"[01e999]", b'"' + b'\\"' * 200_000],
    ids=lambda document: repr(document[:12]),
)
def test_what_lacks_the_structure_of_json_is_refused(document):
    with pytest.raises(ValueError):  # noqa: PT011
        json_salvage.loads(document)


@pytest.mark.parametrize("external_id", [1e30, 9007199254740993.0])
def test_an_id_is_never_rounded_into_another(external_id):
    with pytest.raises(BadRecord, match="externalId"):
        Shaper("group").shape_one({"externalId": external_id})


def test_junk_is_given_up_on_before_it_is_gone_through():
    with pytest.raises(ValueError, match="not separated by commas"):
        json_salvage.loads(b"[%b, %b]" % (NOT_UTF_8, b"1 " * 1000))
