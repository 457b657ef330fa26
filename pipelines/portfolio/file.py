"""Reading a portfolio's TOML file."""

import glob
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar

from pydantic import Field

from domain.core.errors import InputError
from domain.core.portfolio import Portfolio, Section
from domain.core.records import Record
from domain.core.trading import TradingSettings
from pipelines.engine.market import Market
from pipelines.engine.wiring import COMMON_SECTIONS, find_market, find_strategy
from pipelines.feeds.tabular.decoding import decode
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import read_source
from pipelines.portfolio.settings_errors import SettingsChecker

S = TypeVar("S", bound=Section)
_DEEPEST = 20


class PortfolioKeys(Record):
    """The keys at the top of a portfolio file, before its first table."""

    name: str = Field(min_length=1, max_length=100, pattern=r"^[^/\\\x00-\x1f]+$")
    """Names the portfolio's runs and its backtests' ledgers. It may hold no slash, backslash or control
    character."""

    market: str
    """The market that the portfolio trades in, from the table of markets above. A recorded portfolio keeps
    its market, zone and currency; to change one, give it a new name."""

    zone: str = ""
    """The NEM region, such as `NSW1`, or the European bidding zone, such as `NL`; both markets require it.
    Only this zone's prices are recorded. Market time is UTC+10 in every NEM region, Central European in every
    bidding zone, and UTC for `redispatch`."""

    currency: str | None = Field(default=None, pattern="^[A-Z]{3}$")
    """The three capital letters of the currency that all prices and amounts are in. Without it the market's
    own applies."""

    strategy: str | None = None
    """The strategy of live runs, and of a backtest that names none. Without it the market's default
    applies."""

    seed: int = Field(default=0, ge=0)
    """The seed of everything random, so that a run can be repeated exactly."""

    homes: str | None = None
    """The table of homes and their devices, relative to the portfolio. Every market but `redispatch` requires
    it."""

    data: tuple[str | dict[str, Any], ...] = ()
    """The input files: prices, forecasts, readings and the rest. Each entry is a path, or a table with the
    keys under `data` below."""


class DataEntry(DataOptions):
    """An entry of the `data` list that says how to read its file, as in `{ file = "prices.csv", unit =
    "EUR/kWh" }`. Most files need none of this. Try a key with `flexledger inspect FILE --set
    unit=EUR/kWh`."""

    file: str
    """A file, a folder or a pattern such as `telemetry-*.csv.gz`, relative to the portfolio. The files of a
    folder or pattern are read in order of name, and hidden ones are left out."""


@dataclass(frozen=True)
class DataFile:
    """A path from the `data` list, and how to read it."""

    path: Path
    options: DataOptions


@dataclass(frozen=True)
class PortfolioFile:
    """A checked portfolio file: the settings that the ledger records, and the paths and tables that it does
    not."""

    path: Path
    portfolio: Portfolio
    homes_path: Path | None
    data: tuple[DataFile, ...]  # each a file, a folder or a pattern
    unrecorded: Mapping[type[Section], Section]
    written: Mapping[str, Any]  # the keys and tables as the user gave them, without defaults
    overridden: tuple[str, ...]  # the dotted keys among them that came from `--set`

    @property
    def market(self) -> Market:
        """The market that its `market` key names."""
        return find_market(self.portfolio.market)

    def settings(self, section: type[S]) -> S | None:
        """A table that no decision reads, and that therefore stays out of the ledger."""
        found = self.unrecorded.get(section)
        return found if isinstance(found, section) else None

    def data_files(self) -> list[DataFile]:
        """Folders and patterns are looked at anew on each call."""
        return [DataFile(path, entry.options) for entry in self.data for path in _expand(entry.path)]

    def with_changes(self, **changes: Any) -> "PortfolioFile":
        """A copy with some of the portfolio's fields changed. An unknown strategy is refused."""
        portfolio = self.portfolio.replace(**changes)
        find_strategy(portfolio.market, portfolio.strategy)
        return replace(self, portfolio=portfolio)


def load_portfolio(path: Path, overrides: Sequence[str] = (), text: str | None = None) -> PortfolioFile:
    """Each override is `table.key=value`. `text` stands in for the file's own."""
    text = decode(read_source(path)) if text is None else text
    try:
        values = _parsed(text, path.name)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name}: not valid TOML: {error}") from error
    apply_overrides(values, overrides)
    checker, written = SettingsChecker(path.name, text), dict(values)
    tables = {key: values.pop(key) for key in list(values) if key not in PortfolioKeys.model_fields}
    if not {"name", "market"} <= values.keys() and (
        stray := [k for k in tables if not isinstance(tables[k], dict)]
    ):
        raise checker.unknown_key(stray[:1], list(PortfolioKeys.model_fields))
    keys = checker.parse(PortfolioKeys, values)
    try:
        market = find_market(keys.market)
    except InputError as error:
        raise checker.error(["market"], str(error)) from error
    sections = parse_sections(market, tables, checker)
    if keys.homes is None and market.needs_homes:
        raise checker.error(["homes"], "is required")
    return PortfolioFile(
        path=path,
        portfolio=_portfolio(keys, market, sections, checker),
        homes_path=None if keys.homes is None else path.parent / keys.homes,
        data=tuple(_data_file(path.parent, entry, index, checker) for index, entry in enumerate(keys.data)),
        unrecorded={type(section): section for section in sections if not section.recorded},
        written=written,
        overridden=tuple(override.partition("=")[0].strip() for override in overrides),
    )


def saved_limits(path: Path) -> TradingSettings | None:
    """The `[trading]` table as it is on disk now, whatever else is wrong with the file. None if it is unreadable."""
    try:
        return TradingSettings.model_validate(
            tomllib.loads(decode(read_source(path))).get(TradingSettings.section, {})
        )
    except (InputError, ValueError, RecursionError):
        return None


def apply_overrides(values: dict[str, Any], overrides: Sequence[str]) -> None:
    """Set each `table.key=value` in `values`."""
    for override in overrides:
        key, equals, text = override.partition("=")
        *tables, name = key.strip().split(".")
        if len(tables) > _DEEPEST:
            raise InputError(f"--set: a key is nested deeper than the limit of {_DEEPEST}")
        target = values
        for table in tables:
            target = target.setdefault(table, {}) if isinstance(target, dict) else target
        if not equals:
            raise InputError(f"--set {override}: expected table.key=value")
        if not isinstance(target, dict):
            raise InputError(f"--set {override}: {'.'.join(tables)} is not a table here, so set it whole")
        target[name] = override_value(key, text)


def override_value(key: str, text: str) -> Any:
    """The value that `--set` gives a key. One that is not valid TOML is taken as text."""
    try:
        return _parsed(f"value = {text}", f"--set {key}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def market_sections(market: Market) -> dict[str, type[Section]]:
    """The tables that a portfolio of this market may have, by name."""
    return {section.section: section for section in (*market.sections, *map(resolve_name, COMMON_SECTIONS))}


def parse_sections(market: Market, tables: Mapping[str, Any], checker: SettingsChecker) -> list[Section]:
    """The tables given, and those left out that have a default for every key."""
    known = market_sections(market)
    for name in tables:
        if name not in known:
            raise checker.unknown_key([name], [*PortfolioKeys.model_fields, *known])
    return [
        checker.parse(section, tables.get(name, {}), name)
        for name, section in known.items()
        if name in tables or not any(field.is_required() for field in section.model_fields.values())
    ]


def recorded_sections(sections: Sequence[Section]) -> dict[str, dict[str, Any]]:
    """The tables that go into the ledger, by name, with their defaults written out."""
    return {section.section: section.model_dump(mode="json") for section in sections if section.recorded}


def section_versions(sections: Sequence[Section]) -> dict[str, int]:
    """The version of each recorded table that is past its first."""
    return {
        section.section: section.version for section in sections if section.recorded and section.version > 1
    }


def _parsed(text: str, place: str) -> dict[str, Any]:
    """TOML whose tables and lists are shallow enough for all that reads them recursively."""
    too_deep = InputError(f"{place}: tables or lists are nested deeper than the limit of {_DEEPEST}")
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [values]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return values


def _portfolio(
    keys: PortfolioKeys, market: Market, sections: list[Section], checker: SettingsChecker
) -> Portfolio:
    strategy, key = keys.strategy or market.default_strategy, "zone"
    try:
        timezone_name = market.timezone_name(keys.zone)
        key = "strategy"
        find_strategy(keys.market, strategy)
    except InputError as error:
        raise checker.error([key], str(error)) from error
    return Portfolio(
        name=keys.name,
        market=keys.market,
        zone=keys.zone,
        timezone_name=timezone_name,
        currency=keys.currency or market.currency,
        strategy=strategy,
        seed=keys.seed,
        sections=recorded_sections(sections),
        section_versions=section_versions(sections),
    )


def _data_file(
    directory: Path, entry: str | dict[str, Any], index: int, checker: SettingsChecker
) -> DataFile:
    parsed = checker.parse(DataEntry, {"file": entry} if isinstance(entry, str) else entry, "data", index)
    return DataFile(directory / parsed.file, DataOptions(**parsed.model_dump(exclude={"file"})))


def _expand(path: Path) -> list[Path]:
    if path.is_dir():
        found = list(path.iterdir())
    elif not path.exists() and glob.has_magic(path.name):
        found = list(path.parent.glob(path.name))
    else:
        return [path]
    # Hidden names are how files being written, and editors' lock files, are kept out.
    return sorted(file for file in found if file.is_file() and not file.name.startswith((".", "~$")))
