"""A street's day in a local market of three rivals."""

from domain.core.intervals import ALWAYS
from domain.core.known import Known
from persistence.ledger.sources import Snapshot

HEADER = "interval_start,participant,side,price_per_mwh,power_kw"
DAY = ("--from", "2025-01-03", "--to", "2025-01-04")
# All that a mill takes at 200 in the evening, less the watt that keeps its bid marginal.
TRADED_MWH = 2.999 / 1000


def rival_rows(day, night_price):
    for hour in range(24):
        start = f"2025-01-{day:02}T{hour:02}:00+01:00"
        yield f"{start},sink,bid,10,100"
        yield (
            f"{start},mill,bid,200,3"
            if hour == 19
            else f"{start},farm,offer,{night_price if hour == 3 else 100},100"
        )


def results(cli, portfolio, *arguments):
    return {
        each["strategy"]: each for each in cli("backtest", portfolio, *arguments, "--json").json["results"]
    }


def events(ledger, event_type, portfolio="street"):
    return [fact.event for fact in Known(Snapshot(ledger, portfolio)).between(event_type, ALWAYS)]


def write_street(folder, night_prices=(20, 22), last_day=4, settings="recourse_minutes = 720"):
    """One lossless battery. Day-ahead is 100 EUR/MWh, and imbalance 50 long and 150 short.

    `night_prices` are what the farm asks on each night from 2 January.
    """
    days = range(1, last_day + 1)
    prices = [f"2025-01-{day:02}T{hour:02}:00+01:00,100,50,150" for day in days for hour in range(24)]
    rivals = [row for day, price in enumerate(night_prices, 2) for row in rival_rows(day, price)]
    files = {
        "homes.csv": ["home,aggregator,battery_kw,battery_kwh,round_trip_efficiency", "h1,street,5,10,1"],
        "prices.csv": ["interval_start,day_ahead_price,imbalance_long_price,imbalance_short_price", *prices],
        "rivals.csv": [HEADER, *rivals],
        "portfolio.toml": [
            'name = "street"\nmarket = "europe"\nzone = "NL"\nstrategy = "multi-range"\nhomes = "homes.csv"',
            'data = ["prices.csv", "rivals.csv"]',
            '[local_market]\nmarkets = "local"\ndeviation_charge_per_mwh = 30',
            settings,
        ],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    return folder / "portfolio.toml"
