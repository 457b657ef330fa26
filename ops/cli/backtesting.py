"""`backtest`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from decimal import Decimal
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from domain.core.errors import InputError
from ops.cli.terminal import (
    AsJson,
    Overrides,
    PeriodEnd,
    PeriodStart,
    open_ledger,
    print_json,
    print_table,
    progress_bar,
    say,
    warn,
)
from pipelines.backtest.sweep import as_overrides, combinations
from pipelines.engine.wiring import STRATEGIES
from pipelines.portfolio.times import parse_period

if TYPE_CHECKING:
    from pipelines.queries.results import BacktestResult

ReportPath = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Write an HTML report.")]

_STRATEGY_HELP = "By default the portfolio's. Repeat to compare. " + " ".join(
    f"{market}: {', '.join(names)}." for market, names in STRATEGIES.items()
)


def backtest(
    portfolios: Annotated[
        list[Path], typer.Argument(metavar="PORTFOLIO...", help="The portfolios' TOML files.")
    ],
    start: PeriodStart,
    end: PeriodEnd,
    strategies: Annotated[list[str] | None, typer.Option("--strategy", help=_STRATEGY_HELP)] = None,
    foresight: Annotated[
        bool, typer.Option("--foresight", help="Replace forecasts with what happened.")
    ] = False,
    ignore_network: Annotated[
        bool,
        typer.Option(
            "--ignore-network",
            help="Do not cut bids back to the network's limits. Violations are still counted.",
        ),
    ] = False,
    overrides: Overrides = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option(
            "--sweep",
            metavar="TABLE.KEY=A,B,C",
            help="Backtest each of a setting's values, into one table. Repeat it to try every combination.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", min=1, help="How many backtests to run at a time. By default, one for each core."
        ),
    ] = None,
    report: ReportPath = None,
    as_json: AsJson = False,
) -> None:
    """Trade a past period on paper, one ledger per portfolio and strategy. Run it again to resume."""
    from pipelines.backtest.comparison import compare_portfolios
    from pipelines.portfolio.file import load_portfolio

    swept = combinations(sweeps or (), overrides or ())
    if strategies and "strategy" in swept[0]:
        raise InputError("give the strategies with either --strategy or --sweep")
    files = [
        load_portfolio(path, [*(overrides or ()), *as_overrides(settings)]).with_changes(
            foresight=foresight, ignore_network=ignore_network
        )
        for path in portfolios
        for settings in swept
    ]
    if len({file.portfolio.name for file in files[:: len(swept)]}) < len(portfolios):
        raise InputError("two of the portfolios have the same name")
    if report and len({file.portfolio.currency for file in files}) > 1:
        raise InputError("portfolios in different currencies cannot share a report")
    cases, labels = [(file, parse_period(start, end, file.portfolio.timezone)) for file in files], list[str]()
    with report_on(report, labels) as ledgers:
        by_case = compare_portfolios(cases, strategies or (), progress_bar, warn, jobs)
        outcomes = [(settings, each) for settings, own in zip(cycle(swept), by_case) for each in own]
        ledgers += [each.ledger for _, each in outcomes]
        labels += [_label(settings, each, len(portfolios) > 1) for settings, each in outcomes if sweeps]
    if as_json:
        results = [asdict(each) | {"swept": _as_values(settings)} for settings, each in outcomes]
        print_json({"results": results})
    elif sweeps:
        _print_sweep(outcomes)
    else:
        for own in by_case:
            if len(by_case) > 1:
                say(f"\nPortfolio {own[0].portfolio}")
            print_comparison(own)


@contextmanager
def report_on(path: Path | None, labels: Sequence[str] = ()) -> Iterator[list[str]]:
    """Reports on the ledgers that the block lists. A path that cannot be written is refused before the work."""
    from pipelines.queries.table_files import require_writable

    names: list[str] = []
    if path:
        require_writable(path)
    yield names
    if path:
        from ops.reports.pages import write_report

        write_report(path, [open_ledger(name) for name in names], labels)
        say(f"The report is in {path}.", error=True)


def print_comparison(outcomes: Sequence["BacktestResult"], names: Sequence[str] = ()) -> None:
    """Print backtests side by side, headed by `names` or else by their strategies."""
    from ops.reports.wording import figure_tables, gaps_text, yardstick_rows
    from pipelines.queries.tables import market_order

    markets = sorted({market for outcome in outcomes for market in outcome.by_market}, key=market_order)
    names = names or [outcome.strategy for outcome in outcomes]
    rows = [[f"Benefit, {outcomes[0].currency}", *(_cell(outcome.benefit, 2) for outcome in outcomes)]]
    rows += [[f"  {market}", *(_cell(o.by_market.get(market), 2) for o in outcomes)] for market in markets]
    for name, cells in yardstick_rows(outcomes).items():
        rows.append([name, *map(_in_ascii, cells)])
    if any(outcome.hindsight for outcome in outcomes):
        rows.append(["Uses hindsight", *("yes" if outcome.hindsight else "no" for outcome in outcomes)])
    for title, figures in figure_tables([outcome.figures for outcome in outcomes]).items():
        rows += [[title]] if title else []
        indent = "  " if title else ""
        rows += [[indent + name, *(_cell(value, 4) for value in values)] for name, values in figures.items()]
    print_table(["", *names], rows)
    say()
    for name, outcome in zip(names, outcomes, strict=True):
        if outcome.price_gaps:
            say(f"Gaps in {name}: {gaps_text(outcome.price_gaps)}")
        if outcome.hindsight:
            say(f"Hindsight in {name}: {', '.join(outcome.hindsight)}")
    for name, outcome in zip(names, outcomes, strict=True):
        say(f"Ledger of {name}: {outcome.ledger}")


def _print_sweep(outcomes: Sequence[tuple[dict[str, str], "BacktestResult"]]) -> None:
    """A row for each backtest."""
    from ops.reports.wording import gaps_text, yardstick_rows

    results = [result for _, result in outcomes]
    named = {key: [settings[key] for settings, _ in outcomes] for key in outcomes[0][0] if key != "strategy"}
    if len({result.portfolio for result in results}) > 1:
        named = {"Portfolio": [result.portfolio for result in results]} | named
    named["Strategy"] = [result.strategy for result in results]
    columns = named | {"Benefit": [f"{_cell(result.benefit, 2)} {result.currency}" for result in results]}
    columns |= {name: list(map(_in_ascii, cells)) for name, cells in yardstick_rows(results).items()}
    if any(result.hindsight for result in results):
        columns["Uses hindsight"] = [", ".join(result.hindsight) or "no" for result in results]
    columns["Ledger"] = [result.ledger for result in results]
    print_table(list(columns), zip(*columns.values(), strict=True), text_columns=len(named))
    for result in results:
        if result.price_gaps:
            say(f"Gaps in {result.ledger}: {gaps_text(result.price_gaps)}")


def _label(settings: dict[str, str], result: "BacktestResult", names_portfolio: bool) -> str:
    swept = as_overrides({key: text for key, text in settings.items() if key != "strategy"})
    return ", ".join([*([result.portfolio] if names_portfolio else []), result.strategy, *swept])


def _as_values(settings: dict[str, str]) -> dict[str, Any]:
    from pipelines.portfolio.file import override_value

    return {key: override_value(key, text) for key, text in settings.items()}


def _in_ascii(cell: str) -> str:
    from ops.reports.wording import NO_VALUE

    return cell.replace("−", "-").replace(NO_VALUE, "-")


def _cell(value: Any, decimals: int) -> str:
    if value is None:
        return "-"
    return f"{value:,.{decimals}f}" if isinstance(value, float | Decimal) else str(value)
