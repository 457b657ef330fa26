"""Cars and heat pumps as the homes file gives them, and a file of charging sessions."""

import pandas as pd
import pytest

from domain.assets.membership import Membership
from domain.core.errors import InputError
from domain.core.quarter_hours import MARKET_TIMEZONE
from pipelines.feeds.homes.devices import read_devices
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile, read_source


def devices_in(text):
    return read_devices(SourceFile("homes.csv", text.encode()))


def test_scale_multiplies_a_homes_devices_but_not_its_temperatures():
    read = devices_in(
        "home,aggregator,scale,ev_kw,ev_kwh,ev_arrival,heat_pump_kw,building_loss_kw_per_c,building_mass_kwh_per_c\n"
        "a,x,10,7,50,17:30,,,\nb,x,2,,,,3,0.2,6\nc,y,1,,,,,,\n"
    )
    evs, pump = read["x"].evs, read["x"].heat_pumps
    assert (evs.home[0], evs.charge_kw[0], evs.target_kwh[0], evs.arrival_hour[0]) == ("a", 70, 400, 17.5)
    assert (pump.home[0], pump.loss_kw_per_c[0], pump.mass_kwh_per_c[0]) == ("b", 0.4, 12)
    assert pump.initial_c[0] == 20.5
    assert len(read["y"].evs) == len(read["y"].heat_pumps) == 0


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("ev_kw,ev_kwh,ev_target_kwh", "7,40,50", "line 2: ev_target_kwh is more than ev_kwh"),
        ("ev_kw,ev_kwh,ev_arrival", "7,40,evening", "line 2: ev_arrival is 'evening', not a time of day"),
        ("ev_kw,ev_kwh,ev_arival", "7,40,18:00", "unknown column 'ev_arival'; did you mean"),
        ("ev_kw,ev_kwh", ",40", "line 2: ev_kwh is given without ev_kw"),
        ("heat_pump_kw", "3", "no column 'building_loss_kw_per_c'"),
        (
            "heat_pump_kw,comfort_min_c,comfort_max_c",
            "3,23,20",
            "line 2: comfort_min_c is above comfort_max_c",
        ),
    ],
)
def test_a_wrong_device_is_refused_with_its_line(columns, cells, message):
    with pytest.raises(InputError, match=message):
        devices_in(f"home,aggregator,{columns}\na,x,{cells}\n")


def test_the_trondheim_sessions_are_read_and_known_only_after_they_end(shared):
    path = shared / "data/households/ev-charging-trondheim.csv"
    table = pd.read_csv(path, sep=";", decimal=",").dropna(subset="End_plugout")
    facts = to_facts(
        read_data(read_source(path), DataOptions(), MARKET_TIMEZONE), "NO3", Membership.of([]), None
    )
    assert sum(len(fact.event.driver) for fact in facts) == len(table)
    assert sum(fact.event.drawn_kwh.sum() for fact in facts) == pytest.approx(table["El_kWh"].sum())
    assert all(fact.known_at.timestamp() >= fact.event.leaves_s.max() for fact in facts)
    assert facts[0].interval.start.isoformat() == "2018-12-21T09:20:00+00:00"
