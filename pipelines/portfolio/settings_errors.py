"""Turning a failed validation of a portfolio into one message that names the key."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from domain.core.errors import InputError
from domain.core.text import suggestion

M = TypeVar("M", bound=BaseModel)


class SettingsChecker:
    """Validates one file's settings, with errors that name the file, line and key."""

    def __init__(self, file_name: str, text: str) -> None:
        self._file_name, self._lines = file_name, text.splitlines()

    def parse(self, model: type[M], values: Any, *table: str | int) -> M:
        """The values as a model, or InputError for the first fault. `table` is their place in the file."""
        try:
            return model.model_validate(values)
        except ValidationError as invalid:
            # A misspelt key also shows as a missing one; the misspelling is the cause.
            first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        place = (*table, *first["loc"])
        if first["type"] == "extra_forbidden":
            raise self.unknown_key(place, _keys_at(model, first["loc"][:-1]))
        if first["type"] == "missing":
            raise self.error(place, "is required")
        raise self.error(place, first["msg"].removeprefix("Value error, "))

    def unknown_key(self, place: Sequence[str | int], known: Sequence[str]) -> InputError:
        """The error for a key that does not exist, with a near match or the keys that do."""
        hint = suggestion(str(place[-1]), known) or f"; the keys here are {', '.join(known)}"
        return self.error(place, f"unknown key{hint}")

    def error(self, place: Sequence[str | int], cause: str) -> InputError:
        """The error for the key at `place`, with its line if that can be found."""
        line = self._line_of([part for part in place if isinstance(part, str)])
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        return InputError(f"{self._file_name}{f', line {line}' if line else ''}: {key}: {cause}")

    def _line_of(self, keys: Sequence[str]) -> int:
        """The line of the innermost key that can be found after those around it, or 0."""
        found = 0
        for key in keys:
            pattern = re.compile(rf"""^[^#]*(?<![\w-])["']?{re.escape(key)}["']?\s*[=\].]""")
            numbers = range(max(found, 1), len(self._lines) + 1)
            found = next((number for number in numbers if pattern.match(self._lines[number - 1])), found)
        return found


def _keys_at(model: type[BaseModel], place: Sequence[str | int]) -> list[str]:
    for key in place:
        if isinstance(key, str) and key in model.model_fields:
            model = next(_models_in(model.model_fields[key].annotation), model)
        elif named := model.__annotations__.get("__pydantic_extra__"):
            # A table of tables that the user names.
            model = next(_models_in(named), model)
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
