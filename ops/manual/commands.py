"""The page of commands, from the help that Typer holds."""

import inspect
from collections.abc import Iterator
from enum import EnumType
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer

from ops.cli.main import app
from ops.manual.markdown import names, opening, table

_NO_REAL_LIMIT = 2**32


def page() -> Iterator[str]:
    """The blocks of commands.md."""
    yield opening("Commands", "every command with its arguments and options", "the help texts in `ops/cli`")
    yield (
        "The exit status is 0 for success, 1 for a failed check or run, and 2 for bad input. A `TIME` is in "
        "ISO 8601, such as `2025-01-15` or `2025-01-15T12:00`, and is in the portfolio's market time unless "
        "it has an offset. Every command also takes `--help`."
    )
    found = dict(commands())
    links = {path: f"[`{path}`](#flexledger-{path.replace(' ', '-')})" for path in found}
    yield table(["Command", "What it does"], ([links[path], found[path].help] for path in found))
    for path, command in found.items():
        yield from (f"## `flexledger {path}`", inspect.cleandoc(command.help))
        if command.params:
            hints = get_type_hints(command.callback)
            rows = (_row(parameter, hints[parameter.name]) for parameter in command.params)
            yield table(["Argument or option", "Default", "Meaning"], rows)


def commands(group: Any = None, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each command and group of commands, with the words that call it."""
    for name, command in getattr(group or typer.main.get_command(app), "commands", {}).items():
        yield prefix + name, command
        yield from commands(command, f"{prefix}{name} ")


def _row(parameter: Any, hint: Any) -> list[str]:
    value = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        usage = value
    else:
        usage = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {parameter.metavar or 'VALUE'}")
    meaning = parameter.help or ""
    if choices := _choices(hint):
        meaning += f" One of {names(choices)}."
    if parameter.min is not None and parameter.max is not None and parameter.max < _NO_REAL_LIMIT:
        meaning += f" From {parameter.min:,} to {parameter.max:,}."
    unset = parameter.default is None or parameter.default is False
    return [
        f"`{usage}`",
        "required" if parameter.required else "" if unset else f"`{parameter.default}`",
        meaning,
    ]


def _choices(hint: Any) -> list[object]:
    """The values that a literal or an enumeration allows, also where it is optional."""
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    if isinstance(hint, EnumType):
        return list(hint)
    return [choice for inner in get_args(hint) for choice in _choices(inner)]
