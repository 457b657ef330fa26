"""What a backtest's homes would have earned by self-consumption, and the worth of what it left in their batteries."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from domain.accounting.entries import money
from domain.assets.bills import CASH, Bills, SettledPower
from domain.assets.fleet import Fleet
from domain.core.records import Floats
from pipelines.engine.model import View, Yardsticks
from pipelines.fleet.bills import add_to_bills


def yardsticks(
    stretches: Callable[[View], Iterable[SettledPower]],
    stored_kwh: Callable[[View, Fleet], Floats],
    view: View,
) -> Yardsticks | None:
    """As the table `bills` has it for homes with no aggregator, but unrounded. None if nothing is settled.

    `stretches` gives one aggregator's settled time in order, and `stored_kwh` its homes' charge at a view's end.
    """
    found = []
    for party in view.aggregators:
        own, bills = replace(view, known=view.known.for_reader(party)), Bills(view.portfolio.timezone)
        last, prices_per_mwh = None, []
        for last in stretches(own):
            add_to_bills(bills, last, own)
            prices_per_mwh.append(last.price_per_mwh)
        if last is not None:
            alone = (bills.lines(home, 0.0)[1] for home in bills.tariff)
            cost = sum(lines[name] for lines in alone for name in (*CASH, "wear"))
            homes = last.fleet.homes
            gained_kwh = stored_kwh(replace(own, interval=last.interval), last.fleet) - homes.initial_kwh
            deliverable_mwh = np.nansum(gained_kwh * homes.efficiency * homes.has_battery) / 1000
            found.append((-cost, deliverable_mwh * np.concatenate(prices_per_mwh).mean()))
    if not found or not np.isfinite(found).all():
        return None
    return Yardsticks(*(money(float(total)) for total in np.sum(found, axis=0)))
