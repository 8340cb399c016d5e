"""What a version offers to its callers, and where a later version takes any of it back."""

import json
from pathlib import Path

from tests.support.release.schemas import INPUT, OUTPUT, Comparison


def flags_of(version):
    # With -P, the script's neighbours cannot hide modules of the same names.
    return json.loads(version.python("-P").output(Path(__file__).with_name("describe_flags.py")))


def settings_schemas(connector_types):
    """The OpenAPI document calls a connector's settings any object. These say what they take."""
    return {kind["type"]: kind["settingsSchema"] for kind in connector_types["data"]}


def settings_breaks(old, new):
    for kind, schema in old.items():
        if kind not in new:
            yield f"{kind}: is gone"
        else:
            yield from Comparison(INPUT, schema, new[kind]).breaks(schema, new[kind], kind)


def flag_breaks(old, new):
    for command, flags in old.items():
        if command not in new:
            yield f"{command}: is gone"
            continue
        yield from _input_breaks(Comparison(INPUT), flags, new[command], command)
        for name in flags.keys() & new[command].keys():
            before, after = flags[name], new[command][name]
            if before["values"] != after["values"]:
                yield f"{command} {name}: takes another number of values"
            if before["repeats"] and not after["repeats"]:
                yield f"{command} {name}: no longer repeats"


def openapi_breaks(old, new):
    inputs, outputs = Comparison(INPUT, old, new), Comparison(OUTPUT, old, new)
    for path, operations in old["paths"].items():
        for method, before in operations.items():
            where = f"{method.upper()} {path}"
            if after := new["paths"].get(path, {}).get(method):
                yield from _request_breaks(inputs, before, after, where)
                yield from _response_breaks(outputs, before, after, where)
            else:
                yield f"{where}: is gone"


def _request_breaks(comparison, old, new, where):
    if old["operationId"] != new["operationId"]:
        yield f"{where}: has another operationId"
    is_open_to_all = not new["security"]
    if not is_open_to_all and any(way not in new["security"] for way in old["security"] or [{}]):
        yield f"{where}: needs another token"
    yield from _input_breaks(comparison, _parameters(old), _parameters(new), where)
    before, after = old.get("requestBody", {}), new.get("requestBody", {})
    if after.get("required") and not before.get("required"):
        yield f"{where} body: is newly required"
    yield from _content_breaks(comparison, before, after, f"{where} body")


def _parameters(operation):
    return {f"{one['in']} {one['name']}": one for one in operation["parameters"]}


def _input_breaks(comparison, old, new, where):
    """Of parameters or flags, which each have a `schema` and say whether they are `required`."""
    for name, before in old.items():
        if name in new:
            yield from comparison.breaks(before["schema"], new[name]["schema"], f"{where} {name}")
        else:
            yield f"{where} {name}: is gone"
    for name, after in new.items():
        if after["required"] and not old.get(name, {}).get("required"):
            yield f"{where} {name}: is newly required"


def _response_breaks(comparison, old, new, where):
    for status, before in old["responses"].items():
        if after := new["responses"].get(status):
            yield from _content_breaks(comparison, before, after, f"{where} {status}")
        else:
            yield f"{where} {status}: is gone"


def _content_breaks(comparison, old, new, where):
    for media_type, before in old.get("content", {}).items():
        after = new.get("content", {}).get(media_type)
        if after is None:
            yield f"{where} {media_type}: is gone"
        else:
            yield from comparison.breaks(before.get("schema", {}), after.get("schema", {}), where)
