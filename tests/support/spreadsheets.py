"""Writing small files in the forms that people upload, and reading them back."""

import csv
import io
import zipfile

import openpyxl

from app.ingest.spreadsheet.reader import read_rows
from app.ingest.spreadsheet.row_records import RowProblem, RowRecord


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def workbook_of(rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    return workbook


def saved(workbook):
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()


def with_part_changed(content, name, change):
    """The workbook with one of its zipped parts passed through `change`."""
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for part in old.namelist():
            new.writestr(part, change(old.read(part)) if part == name else old.read(part))
    return file.getvalue()


def as_file(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def results_of(content, resource_type="user", **options):
    return list(read_rows(as_file(content), resource_type, **options))


def records_in(content, resource_type="user", **options):
    """Of a file that has no bad row."""
    results = results_of(content, resource_type, **options)
    assert all(isinstance(result, RowRecord) for result in results), results
    return [result.record for result in results]


def problems_in(content):
    return [result for result in results_of(content) if isinstance(result, RowProblem)]
