"""A small European portfolio, and the events that its runs record."""

import numpy as np
import pandas as pd

from domain.core.known import Known
from domain.core.quarter_hours import MARKET_TIMEZONE
from persistence.ledger.sources import Snapshot
from tests.domain.assets.fleets import DAY

BATTERY = "home,aggregator,profile,pv_kw,battery_kw,battery_kwh,round_trip_efficiency,initial_kwh\n"
THREE_HOMES = BATTERY + "a,one,p,3,5,10,0.9,5\nb,one,p,0,3,7,0.85,2\nc,one,p,4,0,0,0.9,0\n"


def stamps(first_day, days, minutes=15):
    midnights = pd.date_range(first_day, periods=days + 1, tz=MARKET_TIMEZONE)
    starts = pd.date_range(midnights[0], midnights[-1], freq=f"{minutes}min", inclusive="left")
    return starts.rename("interval_start")


def write_portfolio(folder, first_day="2024-01-08", days=4, minutes=15, homes=THREE_HOMES, tables=""):
    """Days that are all alike, so that forecasts are right. Imbalance costs 30 either way."""
    starts = stamps(first_day, days, minutes)
    price = pd.Series(100 + 60 * np.sin((starts.hour - 13) * np.pi / 12) + 0.1 * starts.hour, starts).round(2)
    price.rename("day_ahead_price").to_csv(folder / "day-ahead.csv")
    imbalance = pd.DataFrame({"imbalance_long_price": price - 30, "imbalance_short_price": price + 30})
    imbalance.reindex(stamps(first_day, days), method="ffill").to_csv(folder / "imbalance.csv")
    sun = np.maximum(np.sin((starts.hour - 6) * np.pi / 12), 0).round(3)
    pd.DataFrame({"profile": "p", "load_kw": 0.5, "pv_per_kw": sun}, starts).to_csv(folder / "profiles.csv")
    (folder / "homes.csv").write_text(homes)
    (folder / "portfolio.toml").write_text(
        'name = "street"\nmarket = "europe"\nzone = "NL"\nhomes = "homes.csv"\n'
        f'data = ["day-ahead.csv", "imbalance.csv", "profiles.csv"]\n{tables}\n'
    )
    return folder / "portfolio.toml"


def known_in(ledger, portfolio="street"):
    return Known(Snapshot(ledger, portfolio))


def events(ledger, event_type, interval=DAY, **narrowing):
    return [fact.event for fact in known_in(ledger).between(event_type, interval, **narrowing)]
