"""A ledger's recorded inputs under another setting or strategy, backtested into a ledger of their own."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from pydantic import ValidationError

from domain.core.backtest_settings import timing_of
from domain.core.errors import InputError
from domain.core.events import PUBLIC, Submission
from domain.core.portfolio import Portfolio
from persistence.ledger.ledger import Ledger
from persistence.ledger.queries import decision_digests
from pipelines.backtest.progress import ProgressDisplay, logged_progress
from pipelines.backtest.recorded_inputs import RecordedInputs
from pipelines.backtest.runner import Backtest
from pipelines.engine.wiring import find_market, find_strategy
from pipelines.portfolio.file import (
    apply_overrides,
    market_sections,
    parse_sections,
    recorded_sections,
    section_versions,
)
from pipelines.portfolio.settings_errors import SettingsChecker
from pipelines.portfolio.unused import unused_override_warnings
from pipelines.queries.history import RUN_RECORDS, Selection, StoredEvent, find_events
from pipelines.queries.results import BacktestResult, is_same_case, open_view, result_of, with_shares

_CHANGEABLE_KEYS = ("strategy", "seed", "foresight", "ignore_network")
_EXAMPLES = 5


@dataclass(frozen=True)
class Change:
    """One run's most telling difference, in plain words."""

    run: str
    party: str
    before: str
    after: str


@dataclass(frozen=True)
class WhatIf:
    """The results before and after a change, and how many runs it altered."""

    before: BacktestResult  # for `live`, a backtest with its settings unchanged
    after: BacktestResult
    runs: int
    different: int
    examples: list[Change]
    # Counts of events that are no input of a backtest, such as answers to the bids that were sent.
    left_out: dict[str, int]


def replay_with_changes(
    ledger: Ledger,
    selection: Selection,
    overrides: Sequence[str],
    display: ProgressDisplay = logged_progress,
    warn: Callable[[str], None] = lambda _: None,
) -> WhatIf:
    """Backtest a ledger's inputs with `--set` overrides, and compare the decisions.

    Live trading is compared through a backtest of it, so that the change is the only difference.
    """
    view = selection.view(ledger)
    unchanged, changed = view.portfolio.replace(backtest=True), _changed(view.portfolio, overrides)
    inputs = RecordedInputs(ledger, view)
    inputs.standing_facts(changed)  # a wrong setting is refused before any ledger is made
    for warning in unused_override_warnings(changed, overrides):
        warn(warning)

    def backtest(label: str, portfolio: Portfolio) -> Ledger:
        with display(label) as progress:
            setup = inputs.standing_facts(portfolio)
            return Backtest(portfolio, view.interval, setup, inputs.data).run(ledger.engine, progress)

    before = (
        ledger if view.portfolio.backtest and selection.period is None else backtest("unchanged", unchanged)
    )
    after = backtest("changed", changed)
    decided = decision_digests(before, RUN_RECORDS), decision_digests(after, RUN_RECORDS)
    runs = list(decided[0] | decided[1])
    different = [run for run in runs if decided[0].get(run) != decided[1].get(run)]
    examples = [_first_change(before, after, run) for run in different[:_EXAMPLES]]
    results = [result_of(before), result_of(after)]
    if is_same_case(open_view(before), open_view(after)):
        results = with_shares(results)
    return WhatIf(results[0], results[1], len(runs), len(different), examples, dict(inputs.left_out))


def _changed(portfolio: Portfolio, overrides: Sequence[str]) -> Portfolio:
    values: dict[str, Any] = deepcopy(_as_today(portfolio))
    apply_overrides(values, overrides)
    keys = {key: values.pop(key) for key in _CHANGEABLE_KEYS if key in values}
    if fixed := [key for key, value in values.items() if not isinstance(value, dict)]:
        raise InputError(f"--set {fixed[0]}: change a table's key, or one of {', '.join(_CHANGEABLE_KEYS)}")
    sections = parse_sections(find_market(portfolio.market), values, SettingsChecker("--set", ""))
    try:
        changed = portfolio.replace(
            **keys,
            sections=recorded_sections(sections),
            section_versions=section_versions(sections),
            backtest=True,
        )
    except ValidationError as invalid:
        raise InputError(f"--set {invalid.errors()[0]['loc'][0]}: {invalid.errors()[0]['msg']}") from None
    find_strategy(changed.market, changed.strategy)
    return changed


def _as_today(portfolio: Portfolio) -> dict[str, Any]:
    """The recorded tables as today's file would give them."""
    tables = market_sections(find_market(portfolio.market)).values()
    timing = timing_of(portfolio.replace(backtest=True))  # so that a change is the only difference
    return recorded_sections(
        [*(portfolio.settings(table) for table in tables if portfolio.has(table)), timing]
    )


def _first_change(before: Ledger, after: Ledger, run: str) -> Change:
    """The most telling: a submission if one changed, and otherwise the first whose words differ."""
    sides = _by_stream(before, run), _by_stream(after, run)
    changes = []
    for stream in sides[0] | sides[1]:
        for pair in zip_longest(*(side.get(stream, []) for side in sides)):
            if None in pair or pair[0].row.payload != pair[1].row.payload:
                event = (pair[0] or pair[1]).fact.event
                texts = [stored.fact.event.describe() if stored else "Nothing." for stored in pair]
                changes.append(
                    (
                        (texts[0] == texts[1], not isinstance(event, Submission)),
                        Change(run, stream[0], *texts),
                    )
                )
    return (
        min(changes, key=lambda change: change[0])[1]
        if changes
        else Change(run, PUBLIC, "", "Another order.")
    )


def _by_stream(ledger: Ledger, run: str) -> dict[tuple[str, str], list[StoredEvent]]:
    streams: dict[tuple[str, str], list[StoredEvent]] = {}
    for stored in find_events(ledger, Selection(), run=run) if ledger.receipt(run) else ():
        if stored.fact.step:
            streams.setdefault((stored.fact.party, stored.row.envelope.type), []).append(stored)
    return streams
