import numpy as np
import pytest

from domain.grid.power_flow import power_flow
from domain.grid.settings import FeederSettings
from domain.markets.nem.network.later_steps import LaterStepRanges, carried_shares
from tests.domain.grid.generated import feeder_of, random_case


@pytest.mark.parametrize("options", [{}, {"curtailment": "l1"}, {"reactive_support": True}], ids=str)
def test_later_steps_are_cut_to_the_limit_and_only_where_they_break_it(options):
    feeder = feeder_of(random_case(0))
    random = np.random.default_rng(0)
    size_kw = np.array([5.0, 150, 150, 5, 250])[:, None]
    depth_kw = size_kw * random.uniform(0.5, 1, (2, 1, len(feeder)))
    idle_kw = np.full((5, len(feeder)), -2.0)
    settings = FeederSettings(case="generated.m", **options)
    shares = carried_shares(feeder, settings, LaterStepRanges(idle_kw, depth_kw, 0 * idle_kw))
    assert shares[:, [0, 3]] == pytest.approx(1.0)
    for sign, kept_kw in zip((1, -1), shares * depth_kw, strict=True):
        excess = power_flow(feeder, idle_kw + sign * kept_kw).excess(feeder.limits()).max(axis=(1, 2))
        assert excess[[1, 2, 4]] == pytest.approx(0, abs=1e-4)
    supported = carried_shares(feeder, settings, LaterStepRanges(idle_kw, depth_kw, 0.5 * depth_kw[0]))
    assert (supported.sum() > shares.sum()) == settings.reactive_support
