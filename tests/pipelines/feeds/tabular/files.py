"""Made-up tables of prices and of meters' readings, and short ways to read them."""

import tomllib

import pandas as pd

from pipelines.feeds.reader import read_data
from pipelines.feeds.summary import summarise
from pipelines.feeds.tabular.options import DataOptions
from tests.pipelines.feeds.reading import AMSTERDAM, facts, points, series, source

QUARTERS = pd.date_range("2025-01-20", periods=8, freq="15min")
DAY = pd.date_range("2025-01-20", periods=96, freq="15min")
HALF_HOURS = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1441, 30)]
IMPORT = {"columns": {"Import kWh": "import_kw"}}


def rows(header, *patterns, times=QUARTERS):
    step = times[1] - times[0]
    lines = [
        each.format(t=t, e=t + step, last=t + step - pd.Timedelta(seconds=1), n=n)
        for n, t in enumerate(times)
        for each in patterns
    ]
    return "\n".join([header, *lines])


def counter(*readings):
    times = pd.date_range("2025-01-20", periods=len(readings), freq="15min")
    return "\n".join(
        [
            "time,Import kWh",
            *(f"{t},{kwh}" for t, kwh in zip(times, readings, strict=True) if kwh is not None),
        ]
    )


FLUVIUS = rows(
    "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Register;Volume;Eenheid;Validatiestatus",
    '{t:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};="541400000000000001";1SAG1;Afname Nacht;0,250;kWh;Uitgelezen',
    '{t:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};="541400000000000001";1SAG1;Injectie Nacht;;kWh;Geen verbruik',
)
HOMEWIZARD = rows(
    "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W",
    "{t:%F %H:%M},810{n}.5,40.0,7.{n},9.0,4000",
)
HOME_ASSISTANT = "entity_id,state,last_changed\n" + "\n".join(
    f"sensor.{name},{value},2025-01-20T00:{time}.250Z"
    for name, value, time in [
        *(
            ("house_power", watts, time)
            for watts, time in ((200, "00:00"), (700, "01:00"), (600, "05:00"), (0, "10:00"))
        ),
        ("solar_power", 1500, "00:00"),
        ("kitchen_light", "on", "03:30"),
    ]
)


def inspected(content, **options):
    return summarise(read_data(source(content), DataOptions(**options), None))


def proposed(content):
    (proposal,) = inspected(content)["proposals"]
    assert not any("still open" in guess for guess in proposal["guesses"]), proposal
    entry = tomllib.loads(f"entry = {proposal['entry']}")["entry"]
    assert entry.pop("file") == "file.csv"
    return entry


def figures(content, **options):
    return {
        each["name"]: (each["resolution_minutes"], each["points"], round(each["mean"], 6))
        for each in series(content, **options)
    }


def net(content, **options):
    found = points(facts(content, home="n1", timezone="UTC", **options), "net_kw", "n1")
    return {start[6:]: kw for start, (_, kw) in found.items()}


def warnings(content, **options):
    contents = read_data(source(content), DataOptions(home="n1", **options), AMSTERDAM)
    return " ".join(note.text for note in contents.notes if note.warning)


PRICE = {"price": "day_ahead_price"}


def price_table(times, header="time,price", value=lambda row: 10 + row):
    return "\n".join([header, *(f"{time},{value(row)}" for row, time in enumerate(times))])
