"""Made-up files in the shapes that meters, inverters and chargers export."""

import tomllib
from itertools import pairwise

import pandas as pd
import pytest

from domain.core.errors import InputError
from domain.core.nem_time import MARKET_TIME
from pipelines.feeds.reader import read_data
from pipelines.feeds.summary import summarise
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import read_source
from pipelines.feeds.tabular.units import unit_in_label
from tests.pipelines.feeds.reading import AMSTERDAM, at, facts, points, series, source

QUARTERS = pd.date_range("2025-01-20", periods=8, freq="15min")
DAY = pd.date_range("2025-01-20", periods=96, freq="15min")
HALF_HOURS = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1441, 30)]
BOTH_WAYS = {"Offtake Day": "import_kw", "Offtake Night": "import_kw", "Injection Day": "export_kw"}


def rows(header, *patterns, times=QUARTERS):
    step = times[1] - times[0]
    lines = [
        each.format(t=t, e=t + step, last=t + step - pd.Timedelta(seconds=1), n=n)
        for n, t in enumerate(times)
        for each in patterns
    ]
    return "\n".join([header, *lines])


FLUVIUS = rows(
    "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Register;Volume;Eenheid;Validatiestatus",
    '{t:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};="541400000000000001";1SAG1;Afname Nacht;0,250;kWh;Uitgelezen',
    '{t:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S};="541400000000000001";1SAG1;Injectie Nacht;;kWh;Geen verbruik',
)
# Each file, and by series the resolution, the points and the mean that arithmetic gives.
SHAPES = {
    "fluvius": (FLUVIUS, {"net_kw": (15, 8, -1)}),
    "homewizard": (
        rows(
            "time,Import T1 kWh,Import T2 kWh,Export T1 kWh,Export T2 kWh,L1 max W",
            "{t:%F %H:%M},810{n}.5,40.0,7.{n},9.0,4000",
        ),
        {"net_kw": (15, 7, -3.6)},
    ),
    "shelly": (
        rows("Date/time UTC,Active energy Wh (A),Returned energy Wh (A)", "{t},30.00,5.00"),
        {"net_kw": (15, 8, -0.1)},
    ),
    "tesla": (
        rows(
            "Date time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW),Energy Remaining (%)",
            "{t:%FT%T}+10:00,1,3,-1.5,-0.5,40",
        ),
        {"load_kw": (15, 8, 1), "pv_kw": (15, 8, 3), "stored_kwh": (15, 8, 40), "net_kw": (15, 8, 0.5)},
    ),
    "enphase": (
        rows(
            "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),Imported from Grid (Wh)",
            "{t} -0700,500,200,300,0",
        )
        + "\nTotal,4000,1600,2400,0",
        {"load_kw": (15, 8, 0.8), "pv_kw": (15, 8, 2), "net_kw": (15, 8, 1.2)},
    ),
    "solaredge": (
        rows(
            "Time,Consumption Meter E (Wh),Consumption Meter P (W),Inv1 Eac (Wh),Inv2 Eac (Wh)",
            '{t:%d/%m/%Y %H:%M},"100","400","50","25"',
        ),
        {"load_kw": (15, 8, 0.4), "pv_kw": (15, 8, 0.3)},
    ),
    "fronius": (
        rows(
            "Datum und Uhrzeit;Direkt verbraucht;Energie ins Netz eingespeist;Energie vom Netz bezogen\n"
            "[dd.MM.yyyy HH:mm];[Wh];[Wh];[Wh]",
            "{t:%d.%m.%Y %H:%M};10;250,5;0,5",
        ),
        {"net_kw": (15, 8, 1)},
    ),
    "agl": (
        rows(
            "AccountNumber,NMI,DeviceNumber,RegisterCode,RateTypeDescription,"
            "StartDate,EndDate,ProfileReadValue,RegisterReadValue",
            *(
                f"1000000001,41000000011,20110101,101#{register},{{t:%d/%m/%Y %I:%M:%S %p}},"
                f"{{last:%d/%m/%Y %I:%M:%S %p}},{kwh},0"
                for register, kwh in (("E1,Generalusage", 0.25), ("E2,Controlledload", 0.5), ("B1,Solar", 1))
            ),
        ),
        {"net_kw": (15, 8, 1)},
    ),
    "origin": (
        rows(
            "Usage Type,Amount Used,From (date/time),To (date/time)",
            "Consumption,0.5,{t:%FT%T}+11:00,{last:%FT%T}+11:00",
            "Feed In,0.25,{t:%FT%T}+11:00,{last:%FT%T}+11:00",
        ),
        {"net_kw": (15, 8, -1)},
    ),
    "esb": (
        rows(
            "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
            "10000000001,000000000012345678,0.8,Active Import Interval (kW),{e:%d-%m-%Y %H:%M}",
            "10000000001,000000000012345678,0.1,Active Export Interval (kW),{e:%d-%m-%Y %H:%M}",
        ),
        {"net_kw": (15, 8, -0.7)},
    ),
    "one date for both ends": (
        rows("DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh)", "{t:%F,%H:%M},{last:%H:%M},1,0.5"),
        {"net_kw": (15, 8, -2)},
    ),
    "jemena": (
        "NMI,METER SERIAL NUMBER,CON/GEN,DATE,ESTIMATED?,"
        + ",".join(f"{start} - {end}" for start, end in pairwise(HALF_HOURS))
        + "".join(
            f"\n6000000001,000000321,{kind},2025-01-0{day},No" + f",{kwh}" * 48
            for day in (1, 2)
            for kind, kwh in (
                ("Consumption", 0.5),
                ("Controlled Load Consumption", 0.25),
                ("Generation", 0.125),
            )
        ),
        {"net_kw": (30, 96, -1.25)},
    ),
    "numbered intervals": (
        "Usage by hour\nDay;" + ";".join(f"H{n}" for n in range(1, 25)) + "\n01/02/2025" + ";0,5" * 24,
        {"net_kw": (60, 24, -0.5)},
    ),
    "a meter's own tariffs, in no unit": (
        rows(
            "datum_tijd;levering_normaal;levering_laag;teruglevering_normaal;teruglevering_laag",
            "{t};0,25;;;",
            times=DAY,
        ),
        {"net_kw": (15, 96, -1)},
    ),
    "a retailer's price is not the market's": (
        rows("Consumption (kWh), Price (c/kWh), Start, End", "0.5, 31.2, {t}, {e}"),
        {"net_kw": (15, 8, -2)},
    ),
    "shelly pro": (
        rows(
            "timestamp,a_total_act_energy,a_fund_act_energy,a_total_act_ret_energy,b_total_act_energy",
            "{t},30.5,29,0.5,20",
        ),
        {"net_kw": (15, 8, -0.2)},
    ),
    "sunny explorer": (
        rows(
            "sep=;\nVersion CSV1|Tool SE\n\n;SN: 1;SN: 2\n;SB 3;SB 3\n;2001;2002\n;Total yield;Total yield\n"
            ";Counter;Counter\ndd.MM.yyyy HH:mm;kWh;kWh",
            "{t:%d.%m.%Y %H:%M};460{n},000;900,{n}00",
        ),
        {"pv_kw": (15, 7, 4.4)},
    ),
    "sunny portal's thousands": (
        rows(
            "Time period;Total generation [W];Total consumption [W]", "{t:%m/%d/%Y %I.%M %p};1,50{n};500"
        ).replace("1,500", "972"),
        {"pv_kw": (15, 8, 1.4375), "load_kw": (15, 8, 0.5)},
    ),
    "fronius, with a yield for each kWp": (
        rows(
            "Date and time;Specific yield;PV production\n[dd.MM.yyyy HH:mm];[kWh/kWp];[Wh]",
            "{t:%d.%m.%Y %H:%M};0,1;500",
        ),
        {"pv_kw": (15, 8, 2)},
    ),
    "huawei": (
        rows(
            "Report\nStatistical Period,Theoretical Yield (kWh),Total Yield (kWh),PV Yield (kWh),Grid frequency(Hz)",
            "{t} DST,2,900{n},1,50",
        ),
        {"pv_kw": (15, 8, 4)},
    ),
    "some columns have a series' name": (
        rows("Time,PV (kW),Grid (kW),Temperature", "{t},3,-1,44"),
        {"pv_kw": (15, 8, 3), "net_kw": (15, 8, 1)},
    ),
    "registers that another column describes": (
        rows(
            "Register,ReadConsumption,SolarFlag,ReadUnit,ReadDate,ReadTime",
            "001,0.02,false,kWh,{t:%F,%T}",
            "002,0.27,true,kWh,{t:%F,%T}",
        ),
        {"net_kw": (15, 8, 1)},
    ),
    "a preamble about the meter": (
        rows(
            "Identifiant PRM;Date de debut;Date de fin;Unite\n30000000000000;20/01/2025;21/01/2025;W\nHorodate;Valeur",
            "{t:%FT%T}+01:00;600",
        ),
        {"net_kw": (15, 8, -0.6)},
    ),
    "a total beside its tariffs": (
        rows("time,p1_import_kwh,p1_import_tariff_1_kwh,p1_import_tariff_2_kwh", "{t},1,0.25,0.75"),
        {"net_kw": (15, 8, -4)},
    ),
    "a column for each channel": (
        rows("time,E1 (kWh),E2 (kWh),B1 (kWh)", "{t},1,0.5,0.25"),
        {"net_kw": (15, 8, -5)},
    ),
    "influxdb": (
        rows(
            "#datatype,string,dateTime,dateTime,dateTime,double,string\n"
            ",result,_start,_stop,_time,_value,entity_id",
            ",,2025-01-20T00:00:00Z,2025-01-21T00:00:00Z,{t:%FT%TZ},400,house_power",
        ),
        {"load_kw": (15, 8, 0.4)},
    ),
    "home assistant's energy table": (
        "entity_id,type,unit,"
        + ",".join(f"{t:%FT%T}.000Z" for t in QUARTERS)
        + "".join(
            f"\nsensor.{names}" + f",{value}" * 8
            for names, value in (
                ("a,grid_consumption,kWh", 1),
                ("b,grid_consumption,kWh", 0.5),
                ("c,grid_consumption_cost,EUR", 9),
                ("d,grid_return,kWh", 0.25),
            )
        ),
        {"net_kw": (15, 8, -5)},
    ),
    "home assistant": (
        "entity_id,state,last_changed\n"
        + "\n".join(
            f"sensor.{name},{value},2025-01-20T00:{time}.250Z"
            for name, value, time in [
                *(
                    ("house_power", watts, time)
                    for watts, time in ((200, "00:00"), (700, "01:00"), (600, "05:00"), (0, "10:00"))
                ),
                ("solar_power", 1500, "00:00"),
                ("kitchen_light", "on", "03:30"),
            ]
        ),
        {"load_kw": (5, 2, 0.6), "pv_kw": (5, 2, 1.5)},
    ),
}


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


@pytest.mark.parametrize("shape", SHAPES)
def test_the_proposed_entry_reads_the_file(shape):
    content, expected = SHAPES[shape]
    with pytest.raises(InputError, match="inspect` proposes an entry"):
        facts(content)
    entry = proposed(content)
    assert figures(content, **entry) == expected
    assert facts(content, **entry | {"home": "n1"})


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("unit-mid-header/meter.csv", {"columns": {"Active energy Wh (A)": "import_kw"}}, (10, 6, -0.18)),
        (
            "two-tariffs/meter.csv",
            {"columns": {"Import T1 kWh": "import_kw", "Import T2 kWh": "import_kw"}},
            (60, 4, -0.35),
        ),
        ("register-rows/meter.csv", {"columns": BOTH_WAYS}, (15, 3, 1)),
        ("home-assistant/ha-unav.csv", {"columns": {"state": "load_kw"}, "unit": "W"}, None),
        ("nem12-no-900/meter.csv", {}, (30, 96, -0.5)),
        ("meter-swap/meter.csv", {}, (30, 144, -1)),
        ("messages/known-at-delay.csv", {}, (15, 4, 51.44)),
    ],
)
def test_the_shared_awkward_files_give_their_known_figures(shared, file, options, expected):
    content = read_source(shared / "faults" / file).content
    if expected is None:
        watts = pd.to_numeric(pd.read_csv(shared / "faults" / file)["state"], errors="coerce")
        expected = (60, watts.count(), round(watts.mean() / 1000, 6))
    assert next(iter(figures(content, **options).values())) == expected


@pytest.mark.parametrize(
    ("label", "target", "unit"),
    [
        ("Active energy Wh (A)", "kW", "Wh"),
        ("Verbrauch [kWh/15min]", "kW", "kWh"),
        ("Load (kWh/h)", "kW", "kW"),
        ("Import T1 K Wh", "kW", "kWh"),
        ("kilo_watt_hours", "kW", "kWh"),
        ("load_k_w", "kW", "kW"),
        ("kWh delivered", "kW", "kWh"),
        ("importKWh", "kW", "kWh"),
        ("power_w_l1", "kW", "W"),
        ("Usage (real energy in kilowatt-hours)", "kW", "kWh"),
        ("Inverter 5kW yield Wh today", "kW", "Wh"),
        ("Load w/o heating", "kW", ""),
        ("Yield Wh/kWp", "kW/kW", "wh/kwp"),
        ("Price ct/kWh incl. VAT", "/MWh", "ct/kWh"),
        ("kWh price", "/MWh", ""),
        ("Battery % full", "kWh", "%"),
        ("Air °F outside", "°C", "°F"),
    ],
)
def test_a_unit_counts_anywhere_in_a_header(label, target, unit):
    assert unit_in_label(label, target) == unit


def counter(*readings):
    times = pd.date_range("2025-01-20", periods=len(readings), freq="15min")
    return "\n".join(
        [
            "time,Import kWh",
            *(f"{t},{kwh}" for t, kwh in zip(times, readings, strict=True) if kwh is not None),
        ]
    )


IMPORT = {"columns": {"Import kWh": "import_kw"}}


@pytest.mark.parametrize(
    "readings",
    [
        (6000, 6000.1, 6000.2),
        [n / 8 for n in range(100)],
        [n % 96 / 8 for n in range(300)],
        [n / 2 for n in range(50)],
    ],
    ids=["large", "from zero", "reset daily", "one day's yield"],
)
def test_a_counter_is_refused_with_the_setting_that_reads_it(readings):
    with pytest.raises(InputError, match='cumulative counter. Set values = "counter"'):
        net(counter(*readings), **IMPORT)
    assert series(counter(*readings), **IMPORT, values="interval")[0]["points"] == len(readings)


@pytest.mark.parametrize(
    "readings", [[n / 10 for n in range(24)], [50] * 100, [500 + n % 3 for n in range(100)]]
)
def test_a_ramp_or_a_large_steady_load_is_no_counter(readings):
    found = points(facts(counter(*readings), home="n1", **IMPORT), "net_kw", "n1")
    assert [kw for _, kw in found.values()] == pytest.approx([-4 * kwh for kwh in readings])


def test_a_counter_makes_no_energy_of_resets_dropouts_or_gaps():
    readings = (100, 100.25, None, 101, 101.5, 0, 102, 102.25, 0.1, 0.35, 9000, 9000.5)
    assert net(counter(*readings), **IMPORT, values="counter") == {
        "00:00": -1,
        "00:45": -2,
        "01:30": -1,
        "02:00": -1,
        "02:30": -2,
    }
    assert net(counter(100, 101, 103), **IMPORT, values="counter", stamps="end") == {"00:00": -4, "00:15": -8}


def test_a_counter_at_irregular_times_is_interpolated():
    readings = ("00:00,10", "02:30,10.5", "07:30,10.5", "12:30,11.5")
    content = "\n".join(["time,Import kWh", *(f"2025-01-20 00:{reading}" for reading in readings)])
    assert net(content, **IMPORT, values="counter") == {"00:00": -6, "00:05": -6}


def test_a_telegrams_counters_become_net_power():
    telegram = (
        "/XMX5\r\n\r\n0-0:1.0.0(25072012{:02}00S)\r\n1-0:1.8.1({:010.3f}*kWh)\r\n"
        "1-0:1.8.2(000007.000*kWh)\r\n1-0:2.8.1(000001.000*kWh)\r\n!00\r\n"
    )
    assert net("".join(telegram.format(5 * n, 900 + n / 4) for n in range(3))) == {"10:00": -3, "10:05": -3}


def test_samples_are_weighted_by_time_and_neither_an_outage_nor_unavailable_is_filled():
    samples = [
        ("00:00:00", 2000),
        ("00:01:30", 1000),
        ("00:05:00", "unavailable"),
        ("00:10:00", 500),
        ("00:15:00", 9),
        ("09:00:10", 9),
    ]
    content = "\n".join(["time,Grid W", *(f"2025-01-20 {time},{watts}" for time, watts in samples)])
    assert net(content, columns={"Grid W": "import_kw"}) == {"00:00": -1.3, "00:10": -0.5}


def test_samples_in_the_hour_that_comes_twice():
    times = pd.date_range("2025-10-25 23:00:07", periods=200, freq="67s", tz="UTC")
    lines = (f"{time.tz_convert('Europe/Amsterdam'):%F %T},{time.hour}" for time in times)
    found = points(facts("\n".join(["time,load_kw", *lines]), home="n1"), "load_kw", "n1")
    assert (found["10-26 00:30"], found["10-26 01:30"]) == ((5, 0), (5, 1))


def test_tariffs_add_and_a_missing_phase_is_a_gap():
    columns = {"A kW": "import_kw", "B kW": "import_kw"}
    assert net("time,A kW,B kW\n2025-01-20 00:00,1,\n2025-01-20 01:00,,2", columns=columns) == {
        "00:00": -1,
        "01:00": -2,
    }
    assert net("time,A kW,B kW\n2025-01-20 00:00,1,\n2025-01-20 01:00,1,2", columns=columns) == {"01:00": -3}


@pytest.mark.parametrize("duplicates", [None, "first"])
def test_no_advice_or_setting_drops_a_registers_rows(duplicates):
    with pytest.raises(InputError, match="several series, which 'Register' tells apart") as error:
        net(FLUVIUS, columns={"Volume": "import_kw"}, duplicates=duplicates)
    assert "duplicates" not in str(error.value)


def test_entities_are_not_averaged_together():
    content = SHAPES["home assistant"][0].replace(",on,", ",1,")
    with pytest.raises(InputError, match="which 'entity_id' tells apart"):
        series(content, columns={"state": "load_kw"}, unit="W")


def test_a_register_is_the_same_with_other_spaces():
    columns = {"Afname Nacht": "import_kw", "Injectie Nacht": "export_kw"}
    assert len(net(FLUVIUS.replace("Afname ", "Afname\xa0", 1), columns=columns)) == 8


def test_a_misspelt_register_is_an_error():
    with pytest.raises(InputError, match="is it 'Injectie Nacht'"):
        net(FLUVIUS, columns={"Afname Nacht": "import_kw", "Injectie Naht": "export_kw"})


def test_columns_that_mark_the_ends_of_a_days_intervals():
    content = (
        "Title\ndate,"
        + ",".join([*HALF_HOURS[1:-1], "0:00"])
        + "\n20-Jan-25,"
        + ",".join(map(str, [1] + [0] * 46 + [2]))
    )
    found = net(content, columns={"value": "import_kw"}, unit="kWh")
    assert (len(found), found["00:00"], found["23:30"]) == (48, -2, -4)
    with pytest.raises(InputError, match="nothing says which unit"):
        net(content, columns={"value": "import_kw"})


def test_each_row_may_be_known_at_its_own_time():
    starts = pd.date_range("2025-10-26 01:00", periods=12, freq="15min", tz="Europe/Amsterdam")
    lines = (f"{start:%F %T},{n},{start + pd.Timedelta(minutes=45)}" for n, start in enumerate(starts))
    published = facts("\n".join(["interval_start,imbalance_price,known_at", *lines]))
    assert [(fact.interval.start, fact.interval.minutes, fact.known_at) for fact in published] == [
        (start, 15, start + pd.Timedelta(minutes=45)) for start in starts.tz_convert("UTC")
    ]


def warnings(content, **options):
    contents = read_data(source(content), DataOptions(home="n1", **options), AMSTERDAM)
    return " ".join(note.text for note in contents.notes if note.warning)


def test_a_tariff_or_a_direction_that_is_not_mapped_warns():
    content, columns = SHAPES["homewizard"][0], {"Import T1 kWh": "import_kw"}
    assert "'Import T2 kWh', 'Export T1 kWh', 'Export T2 kWh', so" in warnings(
        content, columns=columns, values="counter"
    )
    assert "'Injectie Nacht'" in warnings(FLUVIUS, columns={"Afname Nacht": "import_kw"})
    assert not warnings(content, columns=proposed(content)["columns"], values="counter")


def test_a_column_with_no_unit_is_not_silently_kw():
    for header, value in (("Grid", 400), ("total_act_energy", 0.25)):
        with pytest.raises(InputError, match="nothing says which unit"):
            net(rows(f"time,{header}", f"{{t}},{value}"), columns={header: "import_kw"})
    assert "taken as kW" in warnings(rows("time,Usage", "{t},0.25"), columns={"Usage": "import_kw"})


def test_settings_that_contradict_the_file_do_not_pass_in_silence():
    amounts = rows("time,Import kWh", "{t},0.25", times=DAY)
    assert "is in kWh by the file, but is read in W" in warnings(amounts, **IMPORT, unit="W")
    assert "net_kw is positive for export" in warnings(amounts, columns={"Import kWh": "net_kw"})
    assert "15 minutes apart" in warnings(amounts, **IMPORT, resolution_minutes=5)
    with pytest.raises(InputError, match="resolution_minutes is 60, but the rows are 15 minutes apart"):
        net(amounts, **IMPORT, resolution_minutes=60)
    with pytest.raises(InputError, match="cumulative counter"):
        net(counter(6000, 6000.1, 6000.2), **IMPORT, values="sample")
    with pytest.raises(InputError, match='unit = "%" or "kWh"'):
        facts(rows("time,SoC", "{t},8"), home="n1", columns={"SoC": "stored_kwh"})


def test_signs_that_differ_between_inverters():
    content = "time,PV W,Grid W,Load W\n2025-06-20 05:00,0,-400,-400\n2025-06-20 06:00,3000,2400,-600"
    expected = {"load_kw": (60, 2, 0.5), "pv_kw": (60, 2, 1.5), "net_kw": (60, 2, 1)}
    assert figures(content, **proposed(content)) == expected


def test_a_midnight_that_closes_its_date_is_the_next_days():
    ends = (
        rows("Date,End time,Import kWh", "{t:%F},{e:%H:%M},{n}e-3", times=DAY) + "\nGenerated by the portal"
    )
    found = net(ends, **IMPORT, values="interval")
    assert (len(found), found["00:00"], found["23:45"]) == (96, 0, -0.38)
    starts = [f"{t:%F,%H:%M},{name},1" for name in ("E1", "E2") for t in DAY]
    registers = {"E1": "import_kw", "E2": "import_kw"}
    found = net("\n".join(["Date,Time,Register,kWh", *starts]), columns=registers)
    assert (len(found), set(found.values())) == (96, {-8})


def test_only_counters_are_differenced():
    with pytest.raises(InputError, match="keeps falling, so it is no counter"):
        net(counter(*[0.2, 0.5, 0.3] * 9), **IMPORT, values="counter")
    with pytest.raises(InputError, match="cumulative counter"):
        net(counter(*[812.125] * 9), **IMPORT)


def test_whole_days_that_are_marked_by_their_ends():
    content = rows("time,Import kWh", "{e:%FT%T}+01:00,0.25", times=DAY)
    assert 'stamps = "end"' in warnings(content, **IMPORT)
    assert inspected(content, **proposed(content))["series"][0]["start"] == "2025-01-19T23:00:00Z"
    assert not warnings(rows("time,Import kWh", "{t},0.25", times=DAY), **IMPORT)


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Brussels", "03-30"),
        ("Europe/Brussels", "10-26"),
        ("Europe/London", "10-26"),
        ("Australia/Sydney", "04-06"),
        ("Australia/Sydney", "10-05"),
    ],
)
def test_a_change_of_the_clocks_shows_the_zone(zone, day):
    times = pd.date_range(f"2025-{day}", periods=12, freq="30min", tz=zone)
    content = rows("From,To,Import kWh", "{t:%F %T},{e:%F %T},0.5", times=times)
    (shown,) = series(content, **IMPORT, home="n1")
    assert (at(shown["start"]), shown["points"], shown["gaps"]) == (times[0], 12, 0)
    assert proposed(content)["timezone"] == zone
    if zone == "Australia/Sydney":
        with pytest.raises(InputError, match="which market time does not. Set timezone"):
            read_data(source(content), DataOptions(**IMPORT), MARKET_TIME)


@pytest.mark.parametrize(
    ("header", "cells", "minutes"),
    [
        ("Date,Period", lambda t, n: f"{t:%F},{n + 1}", 30),
        ("Fecha,Hora", lambda t, n: f"{t:%d/%m/%Y},{n + 1}", 60),
        ("Date,Hour", lambda t, n: f"{t:%F},{t.hour}", 60),
        ("Date,Time", lambda t, n: f"{t:%F},{int(f'{t:%H%M}')}", 30),
        ("Date,Time,Time zone", lambda t, n: f"{t.tz_convert('UTC'):%F,%H:%M},UTC", 30),
        ("Datum", lambda t, n: f"{t:%d} okt 2025 {t:%H:%M}", 30),
        ("Periode", lambda t, n: f"{t:%F %H:%M} - {t + pd.Timedelta(minutes=30):%H:%M}", 30),
    ],
)
def test_ways_to_write_the_day_of_25_hours(header, cells, minutes):
    times = pd.date_range("2025-10-26", periods=1500 // minutes, freq=f"{minutes}min", tz=AMSTERDAM)
    content = "\n".join([f"{header},load_kw", *(f"{cells(t, n)},{n}" for n, t in enumerate(times))])
    expected = {f"{t.tz_convert('UTC'):%m-%d %H:%M}": (minutes, n) for n, t in enumerate(times)}
    assert points(facts(content, home="n1"), "load_kw", "n1") == expected


def test_daily_totals_last_as_long_as_their_day():
    content = "Date,Import kWh\n2025-03-29,24\n2025-03-30,23\n2025-03-31,12\n2025-04-02,24"
    found = points(facts(content, home="n1", **IMPORT), "net_kw", "n1")
    assert list(found.values()) == [(1440, -1), (1380, -1), (1440, -0.5), (1440, -1)]


def test_a_days_table_takes_its_date_from_the_files_name():
    content = rows(" ;PV power generation / Mean values [W]", '"=""{e:%H:%M}""";500', times=DAY)
    options = DataOptions(columns={"PV power generation / Mean values [W]": "pv_kw"}, stamps="end")
    (shown,) = summarise(read_data(source(content, "Balance_2025_01_20.csv"), options, None))["series"]
    assert (shown["start"], shown["points"], shown["mean"]) == ("2025-01-20T00:00:00Z", 96, 0.5)
    assert "a time of day but no date" in inspected(content)["notes"][-1]


def test_the_proposed_order_of_dates_keeps_the_days_together():
    content = rows(
        "time,Import kWh", "{t:%m/%d/%Y %H:%M},1", times=pd.date_range("2025-06-02", periods=48, freq="h")
    )
    assert proposed(content)["date_order"] == "month-first"


def test_samples_on_whole_minutes_but_off_the_clocks_marks():
    content = "time,Grid W\n" + "\n".join(
        f"2025-01-20 00:{minute:02},{watts}" for minute, watts in ((2, 1000), (7, 2000), (13, 0), (18, 0))
    )
    assert net(content, columns={"Grid W": "import_kw"}) == {
        "00:00": -1,
        "00:05": -1.6,
        "00:10": -1.2,
        "00:15": 0,
    }


def test_zeros_of_quality_n_are_gaps():
    content = "time,Import kWh,QualityFlag\n2025-01-20 00:00,0,A\n2025-01-20 01:00,0,N"
    assert net(content, **IMPORT) == {"00:00": 0}


def test_rows_that_mostly_disagree_are_not_called_duplicates():
    with pytest.raises(InputError, match="some column must tell them apart") as error:
        net(rows("time,Slot,Import kWh", "{t:%F},{n},0.{n}", times=DAY), **IMPORT, resolution_minutes=15)
    assert "duplicates" not in str(error.value)


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Date,Duration", "2025-01-20 18:00,13:30:00", "2025-01-21 19:00,02:00:00"),
        ("Date,Duration (min)", "2025-01-20 18:00,810", "2025-01-21 19:00,120"),
        ("Date,Start time,End time", "2025-01-20,18:00,07:30", "2025-01-21,19:00,21:00"),
        (
            "User,Charger,Start,End,Energy price",
            ",c,2025-01-20 18:00,2025-01-21 07:30,31",
            "ann,c,2025-01-21 19:00,2025-01-21 21:00,31",
        ),
    ],
)
def test_ways_to_write_a_cars_stay(header, first, second):
    content = f"{header},Energy (kWh)\n{first},9\n{second},4\n{second},"
    events = [fact.event for fact in facts(content, **proposed(content))]
    assert [((each.leaves_s - each.arrives_s)[0] / 3600, each.drawn_kwh[0]) for each in events] == [
        (13.5, 9),
        (2, 4),
    ]


SESSIONS = (
    "TransactionId,UTCTransactionStart,UTCTransactionStop,StartCard,ChargeTime,TotalEnergy\n"
    "1,2019-03-01 17:30:08,2019-03-02 06:24:55,card1,3.0,10.5\n2,2019-03-02 17:40:47,2019-03-03 07:14:05,card1,4.2,14"
)


def test_sessions_with_mapped_columns():
    first, _ = facts(SESSIONS, columns={"StartCard": "driver"})
    assert (first.interval.start, first.event.driver[0], first.event.drawn_kwh[0]) == (
        at("2019-03-01T17:30:08Z"),
        "card1",
        10.5,
    )
    assert inspected(SESSIONS, **proposed(SESSIONS))["energy_kwh"] == 24.5


def test_one_cars_sessions_with_dates_apart_from_times():
    content = "Start date;Start time;End date;End time;Energy (Wh)\n20.01.2025;18:00;21.01.2025;07:30;9000"
    (fact,) = facts(content, driver="me")
    assert (fact.event.leaves_s[0] - fact.event.arrives_s[0], fact.event.drawn_kwh[0]) == (13.5 * 3600, 9)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("Clear\nNew Circuit.street basekv=11\nNew Line.l1 bus1=a bus2=b", "an OpenDSS model"),
        ('{"_class": "pandapowerNet"}', "a pandapower network"),
        ("%PDF-1.7\n", "a PDF document"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, kind):
    with pytest.raises(InputError, match=f"this is {kind}, which flexledger does not read"):
        series(content)
