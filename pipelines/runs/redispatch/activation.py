"""What an activation asks of an aggregator's homes, for any market that also runs their batteries."""

import numpy as np

from domain.assets.homes import Homes
from domain.intervals import Interval
from domain.records import Floats
from domain.redispatch.events import HOMES_BID, ProsumersActivated, Split
from domain.redispatch.settings import GridSettings
from domain.series import rows_of
from pipelines.runs.model import Context


def by_home_kw(split: Split, homes: Homes) -> tuple[Floats, Floats]:
    """Each home's baseline, NaN if it was not activated, and its change."""
    rows = rows_of(split.prosumer, homes.home)
    registered = rows >= 0
    baseline_kw = np.full(len(homes), np.nan)
    baseline_kw[rows[registered]] = split.baseline_kw[registered]
    return baseline_kw, np.bincount(rows[registered], split.change_kw[registered], len(homes)).astype(
        np.float64
    )


def pinned_battery_kw(context: Context, window: Interval, step_minutes: int) -> Floats:
    """[home, step]: the power that a battery has been sold to hold; NaN where it is free."""
    homes, steps = context.homes, window.steps(step_minutes)
    pinned_kw = np.full((len(homes), len(steps)), np.nan)
    if context.portfolio.has(GridSettings):
        for fact in context.known.between(ProsumersActivated, window, topic=HOMES_BID):
            during = [step.overlaps(fact.interval) for step in steps]
            pinned_kw[:, during] = np.add(*by_home_kw(fact.event.split, homes))[:, None]
    return pinned_kw
