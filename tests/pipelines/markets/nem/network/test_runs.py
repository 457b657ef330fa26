"""The network's part in whole backtests, on a generated feeder that its fleet congests at noon."""

import numpy as np
import pandas as pd
import pytest

from domain.core.intervals import Interval
from domain.markets.nem.events import BidPrepared, BidSubmitted, OffersMade
from domain.markets.nem.network.events import (
    BidCurtailed,
    BidShaped,
    LaterStepsLimited,
    ReactivePowerAssigned,
    ShapingFellBack,
)
from pipelines.markets.nem.network.limit_violations import bid_violations
from tests.pipelines.exports import exported
from tests.pipelines.markets.nem.network.backtests import NO_MARGINS, NOON, exported_excess


def events(view, event_type, interval=None):
    return [fact.event for fact in view.known.between(event_type, interval or view.interval)]


@pytest.mark.parametrize(
    ("strategy", "setting"),
    [
        ("elastic", "feeder.limits=whole-horizon"),
        ("elastic", "feeder.reactive_support=true"),
        ("inelastic", "feeder.curtailment=l1"),
        ("stochastic", "feeder.limits=whole-horizon"),
    ],
)
def test_shaped_bids_clear_within_limits_and_replay(backtest, cli, directory, strategy, setting):
    result, view = backtest(*NO_MARGINS, setting, strategy=strategy)
    excess, highest_pu = exported_excess(cli, directory, result["ledger"])
    assert excess < 1e-4
    assert result["figures"]["highest_voltage_cleared_pu"] == pytest.approx(highest_pu, abs=1e-5)
    assert result["figures"]["violations_cleared"] == result["figures"]["shaping_fallbacks"] == 0
    assert result["figures"]["violations_raw"] == 4
    assert not list(bid_violations(view))
    assert events(view, BidCurtailed)
    for shaped, submitted in zip(events(view, BidShaped), events(view, BidSubmitted), strict=True):
        assert (shaped.bid.highest_kw == submitted.bid.highest_kw).all()
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_homes_are_told_the_reactive_power_that_was_counted_on(backtest, cli):
    result, view = backtest("feeder.reactive_support=true")
    table = exported(cli, "injections", result["ledger"])
    counted_kvar = (
        table[table["interval_start"] == table["interval_start"][0]].groupby("case")["q_kvar"].sum()
    )
    told_kvar = np.zeros(3)
    for made, told in zip(
        events(view, OffersMade, NOON), events(view, ReactivePowerAssigned, NOON), strict=True
    ):
        cases_kvar = told.reactive_kvar + np.array([0 * told.raise_kvar, told.raise_kvar, told.lower_kvar])
        assert (np.hypot(made.pv_kw, cases_kvar) <= made.homes.pv_kva + 1e-5).all()
        told_kvar += cases_kvar.sum(axis=1)
    assert np.abs(told_kvar).max() > 1
    assert told_kvar == pytest.approx(counted_kvar[["energy", "raise", "lower"]].to_numpy(), abs=1e-3)


def test_ignoring_the_network_still_reports_its_violations(backtest, cli, directory):
    result, view = backtest(flags=["--ignore-network"])
    excess, highest_pu = exported_excess(cli, directory, result["ledger"])
    assert excess > 1e-3
    assert result["figures"]["violations_cleared"] == 4
    assert result["figures"]["highest_voltage_cleared_pu"] == pytest.approx(highest_pu, abs=1e-5)
    assert len(list(bid_violations(view))) == 4
    assert not events(view, BidShaped)


def test_later_limits_change_the_next_runs_prices_and_not_the_first(backtest):
    tight = "feeder.voltage_limits_pu=[0.99, 1.03]"
    _, first_step = backtest(tight)
    _, whole = backtest(tight, "feeder.limits=whole-horizon")
    assert not events(first_step, LaterStepsLimited)
    limits = events(whole, LaterStepsLimited)
    assert limits and all(limited.percent_cut.any() for limited in limits)

    def same_prices(interval):
        one, other = (events(view, BidPrepared, interval)[0].bid for view in (first_step, whole))
        return np.array_equal(one.band_price_per_mwh, other.band_price_per_mwh, equal_nan=True)

    assert same_prices(NOON)
    assert not same_prices(Interval.of(NOON.end, 5))


def test_a_time_out_is_recorded_and_its_bid_is_secure(backtest, cli, directory):
    result, view = backtest("feeder.solver_time_limit_s=1e-9", "feeder.curtailment=l1")
    assert "time limit" in events(view, ShapingFellBack)[0].describe()
    assert result["figures"]["shaping_fallbacks"] == 4
    assert exported_excess(cli, directory, result["ledger"])[0] < 0
    assert cli("replay", "--ledger", result["ledger"], "--json").json["different"] == 0


def test_copies_of_a_feeder_are_each_shaped_as_it_is_alone(backtest, directory):
    alone, _ = backtest()
    homes = pd.read_csv(directory / "homes.csv")
    copies = [homes.assign(feeder=name, home=homes["home"] + name) for name in ("east", "west")]
    pd.concat(copies).to_csv(directory / "homes.csv", index=False)
    both, view = backtest()
    assert both["benefit"] == pytest.approx(2 * alone["benefit"], rel=1e-4)
    assert "of feeder west" in " ".join(events(view, BidCurtailed)[0].constraints)


def use_envelopes(directory, text):
    (directory / "envelopes.csv").write_text(text)
    path = directory / "portfolio.toml"
    path.write_text(path.read_text().split("[feeder]")[0].replace("data = [", 'data = ["envelopes.csv", '))


def test_bus_envelopes_stand_in_for_a_feeder(backtest, directory):
    use_envelopes(
        directory,
        "bus,interval_start,interval_end,known_at,export_limit_kw,import_limit_kw\n"
        "1,,,,6,7\n"
        "1,2025-01-15T12:05,2025-01-15T12:15,2025-01-15T11:00,9,\n"
        "1,2025-01-15T12:05,2025-01-15T12:15,2025-01-15T12:07,2,\n",
    )
    result, view = backtest()
    for interval, export_kw in zip(view.interval.steps(5), (6, 9, 2, 6), strict=True):
        bids = [submitted.bid for submitted in events(view, BidSubmitted, interval)]
        assert sum(bid.highest_kw[bid.bus == "1"].sum() for bid in bids) == pytest.approx(
            export_kw, abs=0.005
        )
        assert sum(bid.lowest_kw[bid.bus == "1"].sum() for bid in bids) == pytest.approx(-7, abs=0.005)
    assert events(view, BidCurtailed)[0].constraints == ("the operating envelope of bus 1",)
    assert result["figures"]["envelope_breaches_cleared"] == 0
    ignored, view = backtest(flags=["--ignore-network"])
    assert ignored["figures"]["envelope_breaches_cleared"] == 4
    assert "operating envelope of bus 1" in next(bid_violations(view))


def test_a_homes_envelope_caps_its_energy_and_its_reserve(backtest, directory):
    homes = pd.read_csv(directory / "homes.csv")
    home = homes["home"][homes["battery_kw"] > 0].iloc[0]
    use_envelopes(directory, f"home,opModExpLimW\n{home},1500\n")
    _, view = backtest()
    made = [event for event in events(view, OffersMade) if home in event.homes.home]
    assert [event.offers.raise_ceiling_kw[event.homes.home == home][0] for event in made] == pytest.approx(
        [1.5] * 4
    )


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("home,export_limit_kw\nnobody,3\n", "line 2: no home in the portfolio is called 'nobody'"),
        ("bus,export_limit_kw\n1,3\n99,3\n", "line 3: no home is on bus '99'"),
        ("bus,export_limit_kw\n1,-3\n", "line 2: export_limit_kw is -3"),
        ("bus,interval_start,export_limit_kw\n1,2025-01-15T12:00,3\n", "line 2: give both ends"),
        ("bus,export_limit_kw,import_limit\n1,3,4\n", "unknown column 'import_limit'"),
    ],
)
def test_wrong_envelopes_are_refused(cli, directory, text, complaint):
    use_envelopes(directory, text)
    assert complaint in cli("ingest", directory / "portfolio.toml", status=2).err
