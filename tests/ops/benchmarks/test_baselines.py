"""The warm solvers that the benchmarks time, against the code that they are timed beside."""

from dataclasses import replace

import numpy as np
import pytest

from domain.grid.settings import FeederSettings
from domain.markets.nem.bidding.backward_pass import value_stored_energy
from domain.markets.nem.network.later_steps import LaterStepRanges, carried_shares
from ops.benchmarks.bands import generated_outlook
from ops.benchmarks.peers import highs_bands, ipopt_cases
from tests.domain.markets.nem.negotiation.generated import congested


@pytest.mark.parametrize("seed", range(4))
def test_three_warm_solves_find_the_value_of_stored_energy(seed):
    random, outlook, homes = np.random.default_rng(seed), generated_outlook(48), np.arange(30)
    shape = outlook.load_kw.shape
    outlook = replace(
        outlook,
        energy_price_per_mwh=random.uniform(-20, 200, 48),
        load_kw=random.gamma(2, 0.4, shape),
        pv_kw=random.uniform(0, 6, shape),
        export_limit_kw=random.choice([2.0, 5.0, np.inf], shape),
        import_limit_kw=random.choice([3.0, np.inf], shape),
    )
    ours = highs_bands.same_from(value_stored_energy(outlook), outlook, homes)
    assert highs_bands.band_values_per_mwh(outlook, homes) == pytest.approx(ours) and ours.any()


def test_warm_ipopt_solves_only_the_distinct_broken_cases_and_cuts_as_we_do():
    feeder = congested(0)[1].feeder
    random, shape = np.random.default_rng(0), (5, len(feeder))
    depth_kw = np.array([random.uniform(0, 400, shape), np.zeros(shape)])
    depth_kw[0, 0], depth_kw[0, 2] = 0.01, depth_kw[0, 1]
    ranges = LaterStepRanges(np.zeros(shape), depth_kw, np.zeros(shape))
    cuts_kw, solves = ipopt_cases.cuts_kw(feeder, feeder.limits(), ranges.idle_kw, depth_kw)
    ours_kw = depth_kw * (1 - carried_shares(feeder, FeederSettings(case="unused"), ranges))
    assert solves == 3
    assert cuts_kw == pytest.approx(ours_kw, abs=1.0) and cuts_kw.max() > 50
