"""The API reference, rendered from the OpenAPI document."""

from collections import defaultdict
from typing import Any

from flask import Blueprint, render_template
from markupsafe import Markup, escape

from app.accounts.permissions import READ
from app.dashboard.access import requires
from app.dashboard.navigation import MenuEntry
from app.web.openapi import openapi_document

blueprint = Blueprint("reference", __name__)
menu = [MenuEntry("API reference", "dashboard.reference.index", 90, "book", "account")]

# What a newcomer needs comes first. The other subjects follow by name.
_FIRST_SUBJECTS = ("Connectors", "Resources", "Sync configs", "Runs")
_MAX_NESTING = 4

JsonSchema = dict[str, Any]


@blueprint.get("/reference")
@requires(READ)
def index() -> str:
    document = openapi_document()
    subjects: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            subjects[operation["tags"][0]].append({**operation, "method": method, "path": path})
    order = [name for name in (*_FIRST_SUBJECTS, *sorted(subjects)) if name in subjects]
    return render_template(
        "reference.html",
        subjects={name: subjects[name] for name in order},
        schemas=_SchemaReader(document["components"]["schemas"]),
        prose=_prose,
    )


class _SchemaReader:
    def __init__(self, definitions: dict[str, JsonSchema]) -> None:
        self._definitions = definitions

    def fields(self, schema: JsonSchema, prefix: str = "") -> list[dict[str, Any]]:
        """Every field, with nested ones under a dotted name."""
        found: list[dict[str, Any]] = []
        for choice in self._choices(schema):
            if "items" in choice:
                found += self.fields(choice["items"], f"{prefix}[]")
            for name, field in choice.get("properties", {}).items():
                path = f"{prefix}.{name}" if prefix else name
                required = name in choice.get("required", ())
                found.append({"name": path, "schema": field, "required": required})
                if path.count(".") < _MAX_NESTING:
                    found += self.fields(field, path)
        # Several forms of one answer may have the same field.
        return list({field["name"]: field for field in found}.values())

    def type_of(self, schema: JsonSchema) -> str:
        choices = self._choices(schema)
        # An empty choice beside others only says that a bad item does not fail its request.
        meant = [choice for choice in choices if choice] or choices
        return " or ".join(dict.fromkeys(map(self._plain_type, meant)))

    def _plain_type(self, schema: JsonSchema) -> str:
        if "enum" in schema or "const" in schema:
            return " or ".join(f'"{value}"' for value in schema.get("enum") or [schema["const"]])
        if "items" in schema:
            return f"list of {self.type_of(schema['items'])}"
        return str(schema.get("format") or schema.get("type", "anything"))

    def _choices(self, schema: JsonSchema) -> list[JsonSchema]:
        if "$ref" in schema:
            return self._choices(self._definitions[schema["$ref"].rpartition("/")[2]])
        options = schema.get("anyOf") or schema.get("oneOf")
        return [c for option in options for c in self._choices(option)] if options else [schema]


def _prose(text: str) -> Markup:
    """Descriptions mark code with backticks."""
    parts = enumerate(text.split("`"))
    return Markup().join(Markup("<code>%s</code>") % p if n % 2 else escape(p) for n, p in parts)
