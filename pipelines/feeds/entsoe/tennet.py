"""TenneT's settlement prices for Dutch imbalance."""

from collections.abc import Iterator
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from domain.core.text import name_key
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Part, Readings
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.publication_times import CENTRAL_EUROPE
from pipelines.feeds.tabular.stamps import Times

_ISP_MINUTES = 15


def read_settlement_prices(table: TextTable, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """The long price, which TenneT calls that of a surplus, and the short price, that of a shortage."""
    currency = np.strings.upper(table.texts("Currency Unit Name", "EUR"))
    table.refuse(currency != "EUR", "the currency is not EUR")
    table.refuse(
        np.strings.upper(table.texts("Price Measurement Unit Name", "MWh")) != "MWH",
        "the prices are not per MWh",
    )
    prices = {
        "imbalance_long_price": ("EUR/MWh", table.numbers("Price Surplus", np.nan)),
        "imbalance_short_price": ("EUR/MWh", table.numbers("Price Shortage", np.nan)),
    }
    yield Readings.build(
        "imbalance",
        prices,
        place=table.place,
        line=table.lines,
        zone="NL",
        start=_starts(table, options),
        minutes=_ISP_MINUTES,
    )


def _starts(table: TextTable, options: DataOptions) -> Times:
    """The stamps have no offset, so only the period's number tells the two hours apart when the clocks go back."""
    column = next(label for label in table.labels if name_key(label).startswith("timeintervalstart"))
    labelled = UTC if name_key(column).endswith("utc") else CENTRAL_EUROPE
    timezone = options.timezone_or(labelled)
    if table.has("Isp"):
        clock = pd.DatetimeIndex(table.times(column, UTC))
        since_midnight = pd.to_timedelta(
            (table.integers("Isp", minimum=1, maximum=100) - 1) * _ISP_MINUTES, "min"
        )
        numbered = clock.normalize().tz_localize(CENTRAL_EUROPE) + since_midnight
        # They disagree where the stamps have since been given an offset, or put in another zone.
        if (numbered.tz_convert(timezone).tz_localize(None) == clock).all():
            return numbered.tz_convert(None).to_numpy("datetime64[s]")
    return table.times(column, timezone)
