"""Prints the commands and flags of whichever Syncstead is on PYTHONPATH, as JSON.

Each flag or argument is described as a JSON Schema, with a few more keys.
"""

import argparse
import json

import click

from app.cli.main import commands
from syncstead_client.command import _parser


def click_commands(command, parent=None, name="syncstead"):
    context = click.Context(command, parent, name, **command.context_settings)
    parameters = [parameter.to_info_dict() for parameter in command.get_params(context)]
    yield context.command_path, by_name(map(click_parameter, parameters))
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from click_commands(command.get_command(context, child), context, child)


def click_parameter(info):
    kind = info["type"]
    schema = {
        "type": kind["param_type"].removesuffix("Range").replace("Choice", "String").lower(),
        "enum": kind.get("choices"),
        "exclusiveMinimum" if kind.get("min_open") else "minimum": kind.get("min"),
        "exclusiveMaximum" if kind.get("max_open") else "maximum": kind.get("max"),
        "default": info["default"],
    }
    spellings = [word for word in info["opts"] + info["secondary_opts"] if word.startswith("-")]
    values = 0 if info.get("is_flag") else info["nargs"]
    return spellings, described(schema, info["required"], values, info["multiple"])


def argparse_parameter(action):
    schema = {
        "type": getattr(action.type, "__name__", "str"),
        "enum": action.choices and list(action.choices),
        "default": None if action.default == argparse.SUPPRESS else action.default,
    }
    repeats = action.nargs in ("*", "+")
    # Before Python 3.12, an argument that may be given no times still calls itself required.
    required = action.required and action.nargs != "*"
    return action.option_strings, described(schema, required, int(action.nargs != 0), repeats)


def described(schema, required, values, repeats):
    schema = {key: value for key, value in schema.items() if value is not None}
    return {"schema": schema, "required": required, "values": values, "repeats": repeats}


def by_name(parameters):
    """An argument is known by its position, since no caller ever writes its name."""
    named, position = {}, 0
    for spellings, description in parameters:
        position += not spellings
        named |= dict.fromkeys(spellings or [f"argument {position}"], description)
    return named


if __name__ == "__main__":
    client = by_name(map(argparse_parameter, _parser()._actions))
    print(json.dumps(dict(click_commands(commands)) | {"syncstead-changes": client}))
