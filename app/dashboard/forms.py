"""What forms and lists have in common: errors beside their fields, lists of words, paging."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flask import render_template, request
from pydantic.alias_generators import to_snake
from wtforms import Field, SelectMultipleField, TextAreaField
from wtforms.form import BaseForm
from wtforms.widgets import CheckboxInput

from app.core.database import db
from app.core.errors import Conflict, FieldProblem, Invalid
from app.core.paging import Paging
from app.core.records import storable

_LAST_PAGE = 10**9
# A quoted item may hold the separators, as an LDAP name does.
_LIST_ITEM = re.compile(r'"((?:[^"]|"")+)"|([^\s,;]+)')
_NEEDS_QUOTES = re.compile(r'[\s,;"]')


class ListField(TextAreaField):
    """Words set apart by commas, spaces or line breaks."""

    @property
    def items(self) -> list[str]:
        found = _LIST_ITEM.findall(self.data or "")
        return list(dict.fromkeys(quoted.replace('""', '"') or plain for quoted, plain in found))

    def process_data(self, value: list[str] | None) -> None:
        self.data = ", ".join(_quoted(item) for item in value or ())


class CheckboxesField(SelectMultipleField):
    option_widget = CheckboxInput()


@contextmanager
def problems_shown_on(form: BaseForm) -> Iterator[None]:
    """Ends the block on Invalid or Conflict, and puts each problem beside the field it names."""
    try:
        yield
    except (Invalid, Conflict) as error:
        db.session.rollback()
        for problem in error.details:
            show_problem(form, problem)
        if not error.details:
            form.form_errors.append(error.message)


def show_problem(form: BaseForm, problem: FieldProblem) -> None:
    if field := _field_named(form, problem.field):
        field.errors = [*field.errors, problem.message[:1].upper() + problem.message[1:]]
    else:
        form.form_errors.append(f"{problem.field}: {problem.message}")


def form_page(template: str, form: BaseForm, **context: Any) -> tuple[str, int]:
    return render_template(template, form=form, **context), 422 if form.errors else 200


def argument(name: str) -> str:
    """A parameter of the address, safe to hand to the database."""
    return storable(request.args.get(name, "")).strip()


def requested_paging(page_size: int = 25, parameter: str = "page") -> Paging:
    page = request.args.get(parameter, 1, type=int)
    return Paging(min(max(page, 1), _LAST_PAGE), page_size)


def _field_named(form: BaseForm, path: str) -> Field | None:
    """`filterRules.emailDomains.0` finds `email_domains`, or else `filter_rules`."""
    names = (to_snake(part) for part in reversed(path.split(".")))
    return next((form[name] for name in names if name in form), None)


def _quoted(item: str) -> str:
    return '"' + item.replace('"', '""') + '"' if _NEEDS_QUOTES.search(item) else item
