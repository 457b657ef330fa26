from dataclasses import replace

import numpy as np
import pytest

from domain.assets.fleet import Fleet
from domain.assets.homes import Homes
from domain.markets.nem.bidding.backward_pass import value_stored_energy
from domain.markets.nem.bidding.bands import fixed_bid
from domain.markets.nem.bidding.first_step import make_offers
from domain.markets.nem.bidding.set_points import split_award
from domain.markets.nem.negotiation.formulation import penalised_home, read_schedule
from domain.markets.nem.negotiation.home_step import schedule_at_prices, schedule_homes
from domain.markets.nem.negotiation.households import ENERGY, LOWER, RAISE, benefit, households
from domain.markets.nem.negotiation.offers import offers_around
from domain.markets.nem.price_taker import clear_at_prices
from domain.solvers.pyomo_highs import PyomoSolver
from tests.domain.markets.nem.bidding.outlooks import dispatched, with_tariffs
from tests.domain.markets.nem.negotiation.generated import outlook_of, random_outlook


def test_a_battery_buys_low_and_sells_high():
    homes = Homes.build(["a"], battery_kw=4, battery_kwh=10, initial_kwh=0, round_trip_efficiency=0.81)
    home = households([outlook_of(homes, prices=([10, 100], 0, 0), step_hours=[1.0, 1.0])])
    schedule = schedule_at_prices(home)
    assert schedule.power_kw[0, :, ENERGY] == pytest.approx([-4, 4 * 0.81])
    assert benefit(home, schedule) == pytest.approx((4 * 0.81 * 100 - 4 * 10) / 1000)


def test_a_home_with_only_pv_weighs_its_targets():
    home = households([outlook_of(Homes.build(["a"]), load_kw=1, pv_kw=6, step_hours=[1.0])])
    # Energy wants 4 kW and raise, which cannot be below it, wants 1 with twice the weight.
    schedule = schedule_homes(home, np.array([[[4.0, 1.0, -9.0]]]), np.array([[[1.0, 2.0, 1.0]]]))
    assert schedule.power_kw[0, 0] == pytest.approx([2, 2, -1])


@pytest.mark.parametrize(("sustain_minutes", "charged"), [(5, False), (10, False), (5, True)])
def test_the_compiled_step_matches_the_readable_model_in_highs(sustain_minutes, charged):
    outlook = random_outlook(sustain_minutes, 60, sustain_hours=sustain_minutes / 60)
    homes = households([with_tariffs(outlook, 0, rewards=True) if charged else outlook])
    random = np.random.default_rng(0)
    target_kw = random.normal([0, 4, -4], 6, homes.price_per_mwh.shape)
    weight = 10 ** random.uniform(-0.5, 1.5, target_kw.shape)
    fast = schedule_homes(homes, target_kw, weight)

    anchor_kw = target_kw - homes.price_per_mwh / weight
    models = [penalised_home(homes, row, anchor_kw[row], weight[row]) for row in range(len(target_kw))]
    for model in models:
        PyomoSolver().solve(model)
    error_kw = np.abs(fast.power_kw - read_schedule(models, homes).power_kw).max(axis=(1, 2))

    # The one documented difference: a later step that cycles a battery which starts it full.
    room_kwh = (homes.usable_kwh - homes.stored_kwh)[:, None] + fast.drawn_kwh.cumsum(axis=1) - fast.drawn_kwh
    absorbs_kw = room_kwh / homes.efficiency[:, None] / homes.sustain_hours
    cycles_when_full = (fast.power_kw[:, :, ENERGY] < -homes.load_kw - absorbs_kw - 1e-9).any(axis=1)
    assert cycles_when_full.sum() <= 3
    assert error_kw[~cycles_when_full].max() < 1e-3


@pytest.mark.parametrize("charged", [False, True])
def test_with_no_network_a_home_chooses_what_the_inelastic_strategy_does(charged):
    outlook = with_tariffs(random_outlook(3, 200), 0) if charged else random_outlook(3, 200)
    offers = make_offers(outlook, value_stored_energy(outlook))
    first_kw = schedule_at_prices(households([outlook])).power_kw[:, 0]
    assert first_kw[:, ENERGY] == pytest.approx(offers.power_at_kw(outlook.net_price_per_mwh[0]), abs=1e-4)
    assert first_kw[:, RAISE] == pytest.approx(offers.raise_ceiling_kw, abs=1e-4)
    assert first_kw[:, LOWER] == pytest.approx(offers.lower_floor_kw, abs=1e-4)


def test_silent_homes_stay_put_and_stray_batteries_come_back():
    homes = Homes.build(
        ["silent", "low", "high"], battery_kw=6, battery_kwh=10, min_kwh=2, round_trip_efficiency=1
    )
    outlook = outlook_of(
        homes, 1, 3, ([900, 10, 10, 10, 10, 10], 5, 5),
        stored_kwh=np.array([5.0, 1.0, 11.0]), controllable=np.array([False, True, True]),
    )  # fmt: skip
    first_kw = schedule_at_prices(households([outlook])).power_kw[:, 0]
    assert first_kw[0] == pytest.approx([2, 2, 2])
    assert first_kw[1:, ENERGY] == pytest.approx([2 - 6, 2 + 6])
    assert (first_kw[1:, LOWER] >= [-1 - 6, -1 + 6]).all()


@pytest.mark.parametrize("seed", range(3))
def test_any_iterate_clears_and_is_delivered_as_scheduled(seed):
    outlook = random_outlook(seed, 120)
    outlook = replace(outlook, homes=outlook.homes.replace(bus=np.arange(120) % 7))
    homes, load_kw, pv_kw = households([outlook]), outlook.load_kw[:, 0], outlook.pv_kw[:, 0]
    target_kw = np.random.default_rng(seed).normal(0, 6, homes.price_per_mwh.shape)
    schedule = schedule_homes(homes, target_kw, np.ones_like(target_kw))
    offers, agreed_kw = offers_around(outlook, schedule), schedule.power_kw[:, 0]

    bid = fixed_bid(outlook.homes, offers, load_kw, agreed_kw[:, ENERGY], {"raise_6sec": 0, "lower_6sec": 0})
    award = clear_at_prices(bid, -300, np.ones(2))
    set_points = split_award(Fleet.of_homes(outlook.homes), offers, award, load_kw, pv_kw, np.zeros(120))
    delivery = dispatched(outlook.homes, set_points, outlook.stored_kwh, load_kw, pv_kw).deliver()

    assert delivery.net_kw == pytest.approx(agreed_kw[:, ENERGY], abs=1e-6)
    assert delivery.net_kw + set_points.raise_kw == pytest.approx(agreed_kw[:, RAISE], abs=1e-6)
    assert delivery.net_kw - set_points.lower_kw == pytest.approx(agreed_kw[:, LOWER], abs=1e-6)
