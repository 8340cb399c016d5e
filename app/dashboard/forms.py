"""What forms and lists have in common: errors beside their fields, lists of words, paging."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flask import render_template, request
from pydantic import TypeAdapter, ValidationError
from pydantic.alias_generators import to_snake
from wtforms import Field, SelectChoice, SelectMultipleField, TextAreaField
from wtforms.form import BaseForm
from wtforms.widgets import CheckboxInput

from app.core.errors import Conflict, FieldProblem, Invalid, Unreadable
from app.core.paging import Paging
from app.core.text import storable
from app.dashboard.labels import with_labels

_LAST_PAGE = 10**9
# A quoted item may hold the separators, as an LDAP name does.
_LIST_ITEM = re.compile(r'"((?:[^"]|"")+)"|([^\s,;]+)')
_NEEDS_QUOTES = re.compile(r'[\s,;"]')
_WHOLE_NUMBER = re.compile(r"[0-9]{1,15}|[0-9]{1,3}([ ,][0-9]{3}){1,4}")
_WHOLE_FORM = ("body", "settings")
_PLAINER = {
    "Field required": "Fill this in",
    "String should have at least 1 character": "Fill this in",
    "Input should be a valid integer": "Must be a whole number",
    "Input should be a valid number": "Must be a number",
}


class ListField(TextAreaField):
    """Words separated by commas, spaces or line breaks."""

    @property
    def items(self) -> list[str]:
        found = _LIST_ITEM.findall(self.data or "")
        return list(dict.fromkeys(quoted.replace('""', '"') or plain for quoted, plain in found))

    def process_data(self, value: list[str] | None) -> None:
        self.data = ", ".join(_quoted(item) for item in value or ())


class CheckboxesField(SelectMultipleField):
    option_widget = CheckboxInput()


def labelled(labels: Mapping[str, str]) -> list[SelectChoice]:
    return [SelectChoice(value, label) for value, label in labels.items()]


@contextmanager
def problems_shown_on(
    form: BaseForm,
    locate: Callable[[FieldProblem], FieldProblem] = lambda problem: problem,
    connector_type: str | None = None,
) -> Iterator[None]:
    """Ends the block on Invalid or Conflict, and puts each problem beside the field it names."""
    try:
        yield
    except (Invalid, Conflict) as error:
        for problem in error.details:
            show_problem(form, locate(problem), connector_type)
        if not error.details:
            form.form_errors.append(with_labels(error.message, connector_type))


def show_problem(form: BaseForm, problem: FieldProblem, connector_type: str | None = None) -> None:
    words = _PLAINER.get(problem.message.partition(",")[0])
    words = words or with_labels(problem.message, connector_type)
    message = words[:1].upper() + words[1:]
    if field := _field_named(form, problem.field):
        field.errors = list(dict.fromkeys([*field.errors, message]))
    elif problem.field in _WHOLE_FORM:
        form.form_errors.append(message)
    else:
        subject = to_snake(problem.field.removeprefix("settings.")).replace("_", " ")
        form.form_errors.append(f"{subject.replace('.', ', ').capitalize()}: {words}")


def whole_number(field: Field) -> int | str | None:
    """None if blank. Anything else is passed on as typed, for validation to refuse by name."""
    text = "" if field.data is None else str(field.data).strip()
    return int(re.sub(r"[ ,]", "", text)) if _WHOLE_NUMBER.fullmatch(text) else text or None


def lines_of(text: str | None) -> list[str]:
    """For items that may hold commas and spaces: one on each line."""
    return [line.strip() for line in (text or "").split("\n") if line.strip()]


class DamagedForm(Unreadable):
    """What a page put into a hidden field has come back altered."""

    def __init__(self) -> None:
        super().__init__("This form is damaged. Reload the page and try again.")


def carried(texts: list[str], kind: Any) -> list[Any]:
    """Reads back the JSON that a page put into hidden fields."""
    adapter = TypeAdapter(kind)
    try:
        return [adapter.validate_json(text) for text in texts]
    except ValidationError:
        raise DamagedForm from None


def form_page(template: str, form: BaseForm, **context: Any) -> tuple[str, int]:
    version = context.get("version")
    is_refused = form.errors or (version and version.changes)
    return render_template(template, form=form, **context), 422 if is_refused else 200


def argument(name: str) -> str:
    """A query parameter, safe to pass to the database."""
    return storable(request.args.get(name, "")).strip()


def requested_paging(page_size: int = 25, parameter: str = "page") -> Paging:
    page = request.args.get(parameter, 1, type=int)
    return Paging(min(max(page, 1), _LAST_PAGE), page_size)


def _field_named(form: BaseForm, path: str) -> Field | None:
    """`filterRules.emailDomains.0` finds a field of that path, or else `email_domains`."""
    parts = path.split(".")
    names = [".".join(parts[:length]) for length in range(len(parts), 1, -1)]
    if parts[0] != "settings":
        names += [to_snake(part) for part in reversed(parts)]
    return next((form[name] for name in names if name in form), None)


def _quoted(item: str) -> str:
    return '"' + item.replace('"', '""') + '"' if _NEEDS_QUOTES.search(item) else item
