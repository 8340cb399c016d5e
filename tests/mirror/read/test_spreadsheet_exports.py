"""Exports with a column for each field."""

import codecs
import csv
import io
from tempfile import TemporaryFile

import pytest
from openpyxl import load_workbook
from openpyxl.utils.escape import unescape

from app.core.errors import Invalid
from app.mirror.read.exports.export import encode
from app.mirror.read.exports.sheet import MAX_ROWS, Sheet
from app.mirror.read.exports.xlsx import require_fit
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from tests.support.spreadsheets import records_in

in_both_formats = pytest.mark.parametrize("file_format", ["csv", "xlsx"])


def resource(attributes, **fields):
    blank = dict.fromkeys(["email", "staleSince", "syncedAt", "createdAt", "updatedAt", "id"])
    names = {"externalId": "007", "displayName": "Jiří Dvořák", "resourceType": "user"}
    return blank | names | {"profile": {}, "attributes": attributes} | fields


def exported(file_format, *resources):
    return b"".join(encode(iter([list(resources)]), file_format, for_excel=True))


def rows_in(content):
    if content.startswith(codecs.BOM_UTF8):
        headers, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    else:
        headers, *rows = load_workbook(io.BytesIO(content)).active.values
    assert len(set(headers)) == len(headers)
    return [
        {h: c for h, c in zip(headers, row, strict=True) if c not in ("", None)} for row in rows
    ]


@in_both_formats
def test_each_field_has_a_column_even_if_only_the_last_resource_has_it(file_format):
    attributes = {
        "groups": ["sales", "staff"],
        "name": {"givenName": "Zoë"},
        "name.givenName": "literal",
        "phones": [{"type": "work", "value": "1"}, {"type": "home", "value": "2"}],
        "remote": False,
        "Email": "other@x.example",
        "badge": 12345678901234567890,
        "": "nameless",
    }
    profile = {"active": True, "emails": ["a@x.example", "b@x.example"], "title": None}

    first, last = rows_in(
        exported(file_format, resource({}), resource(attributes, profile=profile))
    )

    assert first == {"externalId": "007", "displayName": "Jiří Dvořák", "resourceType": "user"}
    assert last == first | {
        "groups": "sales; staff",
        "profile.active": "true",
        "profile.emails": "a@x.example; b@x.example",
        "name.givenName": "Zoë",
        "attributes.name.givenName": "literal",
        "phones": "type: work, value: 1; type: home, value: 2",
        "remote": "false",
        "attributes.Email": "other@x.example",
        "badge": "12345678901234567890",
        "attributes.": "nameless",
    }


def test_in_a_workbook_text_stays_text_and_numbers_stay_numbers():
    texts = ["=1+1", "#N/A", "1E5", " a\r\nb ", "<b>&amp;", "bell\x07\uffff", "_x0041_", "😀"]
    content = exported("xlsx", *(resource({"=A1": text, "balance": -5}) for text in texts))

    assert [(unescape(row["=A1"]), row["balance"]) for row in rows_in(content)] == [
        (text, -5) for text in texts
    ]
    cells = load_workbook(io.BytesIO(content)).active.iter_rows()
    assert {cell.data_type for row in cells for cell in row} == {"s", "n"}


def test_in_csv_no_header_or_cell_is_a_formula():
    [row] = rows_in(exported("csv", resource({"=A1": "@SUM(A1)", "list": ["=1"], "balance": -5})))

    assert (row["'=A1"], row["list"], row["balance"]) == ("'@SUM(A1)", "'=1", "-5")


@in_both_formats
@pytest.mark.parametrize("letter", ["x", "😀"])
def test_a_text_too_long_for_a_cell_goes_on_in_further_columns(file_format, letter):
    [row] = rows_in(exported(file_format, resource({"notes": letter * 40_000})))

    parts = [cell for header, cell in row.items() if header.startswith("notes")]
    assert "notes (part 2)" in row
    assert "".join(parts) == letter * 40_000
    assert max(len(part.encode("utf-16-le")) // 2 for part in parts) <= 32_767


def test_a_large_group_is_whole_in_csv_and_split_between_ids_in_a_workbook():
    members = [f"user-{number:05}" for number in range(4000)]
    group = resource({"members": members}, resourceType="group")

    assert records_in(exported("csv", group), "group")[0]["attributes"]["members"] == members
    [row] = rows_in(exported("xlsx", group))
    assert row["members"].endswith(";")
    assert row["members"] + row["members (part 2)"] == "; ".join(members)


@in_both_formats
def test_too_many_columns_are_refused_before_anything_is_sent(file_format):
    wide = resource({f"key{number}": 1 for number in range(16_384)})

    with pytest.raises(Invalid, match=r"more than 16,384 columns.*JSON Lines"):
        encode(iter([[wide]]), file_format, for_excel=True)


def test_a_workbook_leaves_its_first_row_to_the_headers():
    with TemporaryFile() as spool:
        sheet = Sheet(spool, [], keeps_id_sets_whole=False)
        sheet.row_count = MAX_ROWS - 1
        require_fit(sheet)
        sheet.add([resource({})])

        with pytest.raises(Invalid, match="more than 1,048,575 resources"):
            require_fit(sheet)


@in_both_formats
def test_an_export_uploads_again_as_the_same_people_and_groups(mirror, file_format):
    lists = {"user": "groups", "group": "members"}
    id_sets = [["a", "b"], ["Sales, North"], ["x;y", "z"], []]
    for resource_type, id_set in lists.items():
        attributes = {"id": "other", "Name": "Other", "email": "o@x.example", "Desk": "0042"}
        written = [
            {
                "externalId": f"00{number}",
                "displayName": f"Şükrü Yıldız {number}",
                "email": f"s{number}@x.example",
                "attributes": attributes | {id_set: ids},
            }
            for number, ids in enumerate(id_sets)
        ]
        mirror.write(resource_type, *written)
        collections = Reader().connector(mirror.id).of_type(resource_type)
        content = b"".join(
            Reader().export(collections, Query(), file_format, for_excel=True).chunks
        )

        for before, after in zip(written, records_in(content, resource_type), strict=True):
            assert after | {"attributes": None} == before | {"attributes": None}
            for name in (id_set, "Desk", "Name"):
                assert after["attributes"][name] == before["attributes"][name]
