"""The entries that `inspect` proposes for made-up files, in the shapes that meters and inverters export."""

from itertools import pairwise

import pandas as pd
import pytest

from domain.core.errors import InputError
from tests.pipelines.feeds.reading import facts
from tests.pipelines.feeds.tabular.files import (
    DAY,
    FLUVIUS,
    HALF_HOURS,
    HOME_ASSISTANT,
    HOMEWIZARD,
    QUARTERS,
    figures,
    proposed,
    rows,
)

# Each file, and by series the resolution, the points and the mean that arithmetic gives.
SHAPES = {
    "fluvius": (FLUVIUS, {"net_kw": (15, 8, -1)}),
    "homewizard": (HOMEWIZARD, {"net_kw": (15, 7, -3.6)}),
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
    "home assistant": (HOME_ASSISTANT, {"load_kw": (5, 2, 0.6), "pv_kw": (5, 2, 1.5)}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_proposed_entry_reads_the_file(shape):
    content, expected = SHAPES[shape]
    with pytest.raises(InputError, match="inspect` proposes an entry"):
        facts(content)
    entry = proposed(content)
    assert figures(content, **entry) == expected
    assert facts(content, **entry | {"home": "n1"})


def test_signs_that_differ_between_inverters():
    content = "time,PV W,Grid W,Load W\n2025-06-20 05:00,0,-400,-400\n2025-06-20 06:00,3000,2400,-600"
    expected = {"load_kw": (60, 2, 0.5), "pv_kw": (60, 2, 1.5), "net_kw": (60, 2, 1)}
    assert figures(content, **proposed(content)) == expected


def test_the_proposed_order_of_dates_keeps_the_days_together():
    content = rows(
        "time,Import kWh", "{t:%m/%d/%Y %H:%M},1", times=pd.date_range("2025-06-02", periods=48, freq="h")
    )
    assert proposed(content)["date_order"] == "month-first"
