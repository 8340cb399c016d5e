"""Where a JSON Schema has changed by more than additions.

An input must take all that it took. An output must give all that it gave, in the same types; it
may gain fields and enum values.
"""

from functools import reduce
from operator import getitem

INPUT, OUTPUT = "input", "output"

_LOWER_BOUNDS = {"minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties"}
_UPPER_BOUNDS = {"maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"}
_STRUCTURE = {"type", "enum", "const", "properties", "required", "items", "additionalProperties"}
_ANNOTATIONS = {"title", "description", "examples", "deprecated", "default", "writeOnly", "$defs"}
# The release lets pydantic's own names for two bounds through.
_PROPER_NAMES = {"ge": "minimum", "le": "maximum"}


class Comparison:
    """The documents are those in which references are looked up."""

    def __init__(self, direction, old_document=None, new_document=None):
        self._is_input = direction == INPUT
        self._old_document = old_document
        self._new_document = new_document

    def breaks(self, old, new, where):
        if self._is_input and old.get("default") not in (None, new.get("default")):
            yield f"{where}: the default was {old['default']!r}, is {new.get('default')!r}"
        old_choices = _choices(old, self._old_document)
        new_choices = _choices(new, self._new_document)
        for before in old_choices:
            attempts = [
                list(self._choice_breaks(before, after, where))
                for after in new_choices
                if _type_fits(before, after)
            ]
            if attempts:
                yield from min(attempts, key=len)
            elif self._is_input or _type(before) != "null":
                yield f"{where}: can no longer be {_type(before)}"
        if not self._is_input:
            added = set(map(_type, new_choices)) - set(map(_type, old_choices))
            yield from (f"{where}: can now be {name}" for name in sorted(added))

    def _choice_breaks(self, old, new, where):
        yield from self._value_breaks(old, new, where)
        yield from self._field_breaks(old, new, where)
        if self._is_input:
            yield from _narrowings(old, new, where)
        elif old.get("format") not in (None, new.get("format")):
            yield f"{where}: is no longer a {old['format']}"
        for key in ("items", "additionalProperties"):
            before, after = old.get(key, True), new.get(key, True)
            if after is False:
                if self._is_input and before is not False:
                    yield f"{where}: refuses {key}"
            elif before is not False and (before, after) != (True, True):
                before, after = ({} if one is True else one for one in (before, after))
                yield from self.breaks(before, after, f"{where}[]")

    def _value_breaks(self, old, new, where):
        before, after = _values(old), _values(new)
        if before is not None and after is not None:
            yield from (f"{where}: {value!r} is gone" for value in before if value not in after)
        elif after is not None and self._is_input:
            yield f"{where}: takes only {after}"

    def _field_breaks(self, old, new, where):
        fields = new.get("properties", {})
        for name, before in old.get("properties", {}).items():
            if name in fields:
                yield from self.breaks(before, fields[name], f"{where}.{name}")
            else:
                yield f"{where}.{name}: is gone"
        before, after = set(old.get("required", ())), set(new.get("required", ()))
        if self._is_input:
            yield from (f"{where}.{name}: is newly required" for name in sorted(after - before))
        else:
            optional = (before - after) & fields.keys()
            yield from (f"{where}.{name}: may now be left out" for name in sorted(optional))


def _narrowings(old, new, where):
    """A constraint that cannot be ordered, such as a pattern, may only stay or go."""
    for key in sorted(new.keys() - _STRUCTURE - _ANNOTATIONS):
        before, after = old.get(key), new[key]
        if before is not None and key in _LOWER_BOUNDS:
            is_narrower = after > before
        elif before is not None and key in _UPPER_BOUNDS:
            is_narrower = after < before
        else:
            is_narrower = after != before
        if is_narrower:
            yield f"{where}: {key} was {before!r}, is {after!r}"


def _choices(schema, document):
    """The schema as a flat list of alternatives, without references."""
    if reference := schema.get("$ref"):
        alternatives = [reduce(getitem, reference.split("/")[1:], document)]
    elif isinstance(schema.get("type"), list):
        return [schema | {"type": name} for name in schema["type"]]
    else:
        alternatives = schema.get("anyOf") or schema.get("oneOf")
    if not alternatives:
        return [schema]
    own = {"$ref", "anyOf", "oneOf", "discriminator"}
    shared = {_PROPER_NAMES.get(key, key): schema[key] for key in schema.keys() - own}
    return [shared | choice for one in alternatives for choice in _choices(one, document)]


def _type_fits(old, new):
    is_wider = _type(new) == "anything" or (_type(old), _type(new)) == ("integer", "number")
    return _type(old) == _type(new) or is_wider


def _type(schema):
    return schema.get("type", "anything")


def _values(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")
