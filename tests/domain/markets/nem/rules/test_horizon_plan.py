import numpy as np
import pytest

from domain.assets.homes import Homes
from domain.markets.nem.rules.horizon_plan import plan_later_steps
from tests.domain.grid.generated import banded_bid
from tests.domain.markets.nem.bidding.outlooks import outlook_of


def test_later_offers_follow_the_energy_that_the_plan_leaves():
    """A full, lossless 1 kW, 2 kWh battery sells in the two dear hours, and refills in the two cheap ones."""
    homes = Homes.build(["h1"], battery_kw=1.0, battery_kwh=2.0, round_trip_efficiency=1.0)
    outlook = outlook_of(homes, [50, 300, 200, 10, 20], stored_kwh=2, step_minutes=60, sustain_hours=1.0)
    steps = list(plan_later_steps(outlook, banded_bid(["1"], [0], [0], [[1]], [[0]]), np.zeros(2)))
    assert [step.planned_kw for step in steps] == pytest.approx([1, 1, -1, -1])
    ranges_kw = np.ravel([(step.bid.min_kw, step.bid.max_kw) for step in steps])
    assert ranges_kw == pytest.approx([0, 1, -1, 1, -1, 0, -1, 1])
