"""Warnings about what a user wrote and the strategy does not use. None of it is refused."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from domain.assets.tariff_settings import TariffSettings
from domain.core.errors import InputError
from domain.core.portfolio import Portfolio
from domain.core.text import name_key
from pipelines.feeds.homes.homes_file import REQUIRED
from pipelines.feeds.tabular.source import read_source
from pipelines.feeds.tabular.table import read_table
from pipelines.portfolio.file import PortfolioFile, apply_overrides
from pipelines.portfolio.usage import LIMIT_COLUMNS, RULES, Usage

Key = tuple[str, ...]


def unused_warnings(file: PortfolioFile) -> list[str]:
    """One for each cause, which names all the tables, keys or columns that it leaves unused."""
    try:
        columns, tariffs = _written_of_homes(file)
    except InputError:
        return []  # Whatever reads the homes for the command reports this.
    portfolio, found = file.portfolio, list[tuple[object, list[str], str]]()
    for keys, labels, why in _unused(Usage(portfolio, columns), file.written):
        found.append((file.path, [_shown(key, file.written, file.overridden) for key in keys], why))
        found.append((file.homes_path, [f"the column {label}" for label in labels], why))
    unnamed = [key for key in _matching(file.written, [TariffSettings.section, "*"]) if key[1] not in tariffs]
    shown = [_shown(key, file.written, file.overridden) for key in unnamed]
    found.append((file.path, shown, "no home's tariff column names it"))
    return [_warning(place, portfolio, names, why) for place, names, why in found if names]


def unused_override_warnings(changed: Portfolio, overrides: Sequence[str]) -> list[str]:
    """For `--set` on a recorded portfolio, of which nothing else is known to have been written."""
    written: dict[str, Any] = {}
    apply_overrides(written, overrides)
    return [
        _warning("--set", changed, [_shown(key, written) for key in keys], why)
        for keys, _, why in _unused(Usage(changed, ["home"]), written)
    ]


def _unused(usage: Usage, written: Mapping[str, Any]) -> Iterator[tuple[list[Key], list[str], str]]:
    """The keys and the columns that each rule finds unused, and why."""
    reported = set[Key]()
    for rule in RULES:
        keys = [key for name in rule.settings for key in _matching(written, name.split("."))]
        keys = [key for key in keys if not any(key[:depth] in reported for depth in range(1, len(key) + 1))]
        labels = [label for label in usage.columns if any(_is_column(label, each) for each in rule.columns)]
        if (keys or labels) and rule.is_unused(usage):
            reported.update(keys)
            yield keys, labels, rule.why


def _warning(place: object, portfolio: Portfolio, names: list[str], why: str) -> str:
    return f"{place}: strategy {portfolio.strategy} does not use {', '.join(names)}: {why}"


def _written_of_homes(file: PortfolioFile) -> tuple[list[str], set[str]]:
    """The columns in which some cell is filled, and the tariffs that are named."""
    if file.homes_path is None:
        return [], set()
    table = read_table(read_source(file.homes_path), REQUIRED)
    patterns = [pattern for rule in RULES for pattern in rule.columns]
    labels = [label for label in table.labels if any(_is_column(label, each) for each in patterns)]
    filled = [label for label in ("home", *LIMIT_COLUMNS, *labels) if (table.texts(label, "") != "").any()]
    return filled, set(table.texts("tariff", "").tolist())


def _is_column(label: str, pattern: str) -> bool:
    """Headers are matched as the reader matches them, whatever their case and spacing."""
    return fnmatchcase(name_key(label), name_key(pattern) + "*" * pattern.endswith("*"))


def _matching(values: Any, pattern: list[str]) -> Iterator[Key]:
    if not pattern:
        yield ()
    elif isinstance(values, Mapping):
        for name in values if pattern[0] == "*" else values.keys() & pattern[:1]:
            yield from ((name, *rest) for rest in _matching(values[name], pattern[1:]))


def _shown(key: Key, written: Mapping[str, Any], overridden: Sequence[str] = ()) -> str:
    value, name = written, ".".join(key)
    for part in key:
        value = value[part]
    is_set = any(f"{each}.".startswith(f"{name}.") for each in overridden)
    return (f"[{name}]" if isinstance(value, Mapping) else name) + " (given with --set)" * is_set
