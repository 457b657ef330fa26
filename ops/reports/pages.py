"""Whole HTML pages, with their styles and charts inside. Saved, they hold no script and fetch nothing."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from domain.core.charts import Chart
from domain.core.errors import InputError
from domain.core.events import OPERATOR
from domain.core.intervals import ALWAYS
from domain.core.portfolio import Portfolio
from ops.reports import drawing, wording
from ops.reports.contents import LedgerReport, benefit_charts, compare_with_perfect
from persistence.ledger.ledger import Ledger
from persistence.signing.checkpoint_store import CheckpointStore
from pipelines.engine.wiring import strategy_of
from pipelines.queries.explanation import explain_event
from pipelines.queries.history import Selection, latest_runs, party_label
from pipelines.queries.outcomes import WORST_FIRST, with_outcomes
from pipelines.queries.table_files import output_file
from pipelines.queries.tables import market_order

RUNS_PER_PAGE = 100
_EVERYTHING = Selection()

# Values that replace a template's own. The console gives its `layout`, and a `draw` for charts that zoom.
Surround = Mapping[str, Any] | None


@dataclass(frozen=True)
class Links:
    """Where a server offers the pages that others link to. Each function takes an event's position."""

    explain: Callable[[int], str]
    runs_before: Callable[[int], str]


def write_report(
    path: Path, ledgers: Sequence[Ledger], labels: Sequence[str] = (), selection: Selection = _EVERYTHING
) -> None:
    """Write the report to a file, with a column for each ledger, named by its label or else its strategy."""
    with output_file(path) as staging:
        staging.write_text(render_report(ledgers, selection, labels=labels), encoding="utf-8")


def render_report(
    ledgers: Sequence[Ledger],
    selection: Selection,
    *,
    labels: Sequence[str] = (),
    links: Links | None = None,
    surround: Surround = None,
) -> str:
    """The report as HTML, with a column for each ledger. They must share a currency."""
    columns = [LedgerReport(ledger, selection, label) for ledger, label in zip_longest(ledgers, labels)]
    if len({column.portfolio.currency for column in columns}) > 1:
        raise InputError("ledgers in different currencies cannot share a report")
    uses = Counter(column.label for column in columns)
    for column in columns:
        column.label = column.ledger if uses[column.label] > 1 else column.label
    compare_with_perfect(columns)
    portfolio = columns[0].portfolio
    return _render(
        "report.html",
        portfolio,
        selection,
        links,
        surround,
        columns=columns,
        markets=sorted({market for column in columns for market in column.by_market}, key=market_order),
        largest=max((abs(amount) for column in columns for amount in column.by_market.values()), default=0)
        or 1,
        figure_tables=wording.figure_tables([column.figures for column in columns]),
        yardstick_rows=wording.yardstick_rows(columns),
        benefit_charts=benefit_charts(columns),
        latest_checkpoint=CheckpointStore().latest,
    )


def render_runs(
    ledger: Ledger, selection: Selection, links: Links, before: int | None = None, surround: Surround = None
) -> str:
    """A page of the latest runs before a position, as HTML."""
    portfolio = selection.settings(ledger)
    records = latest_runs(ledger, replace(selection, portfolio=portfolio.name), RUNS_PER_PAGE + 1, before)
    view = replace(selection, period=ALWAYS).view(ledger)
    runs, has_more = list(with_outcomes(ledger, view, records[:RUNS_PER_PAGE])), len(records) > RUNS_PER_PAGE
    return _render(
        "runs.html", portfolio, selection, links, surround, ledger=ledger.name, runs=runs, has_more=has_more
    )


def render_explanation(
    ledger: Ledger, selection: Selection, position: int, links: Links, surround: Surround = None
) -> str:
    """The explanation of an event as HTML, with the charts of its interval."""
    found = explain_event(ledger, selection, position)
    charts: list[Chart] = []
    if found.runs:
        view = replace(selection, portfolio=found.portfolio.name, period=found.interval).view(ledger)
        charts = [chart for make in strategy_of(found.portfolio).charts for chart in make(view)]
    return _render(
        "explanation.html", found.portfolio, selection, links, surround, found=found, charts=charts
    )


def portfolio_values(portfolio: Portfolio, reader: str) -> dict[str, Any]:
    """What every template about a portfolio may use."""
    return {
        "portfolio": portfolio,
        "aggregator": None if reader == OPERATOR else reader,
        "draw": partial(drawing.draw, timezone=portfolio.timezone),
        "moment": partial(wording.moment_text, portfolio=portfolio),
        "span": partial(wording.span_text, portfolio=portfolio),
    }


def _render(
    template: str,
    portfolio: Portfolio,
    selection: Selection,
    links: Links | None,
    surround: Surround,
    **values: Any,
) -> str:
    own = portfolio_values(portfolio, selection.reader) | {"layout": "page.html", "links": links}
    return template_environment().get_template(template).render({**own, **(surround or {}), **values})


@cache
def template_environment() -> Environment:
    """The templates of reports, with the filters that they use."""
    environment = Environment(
        loader=PackageLoader("ops.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"frame": drawing, "outcomes": WORST_FIRST, "since": wording.since_text}
    environment.filters |= {
        "money": wording.money_text,
        "number": wording.number_text,
        "power": wording.power_text,
        "gaps": wording.gaps_text,
        "heading": wording.heading,
        "party": party_label,
    }
    return environment
