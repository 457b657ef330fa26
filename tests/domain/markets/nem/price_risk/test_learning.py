import numpy as np
import pytest

from domain.markets.nem.price_risk.learning import learn_price_model
from domain.markets.nem.price_risk.price_model import REGIME_CHANCES, blocks_of, net_price

INTERVALS, HORIZON = 14 * 288, 96
MADE_AT, NOTHING_RECENT = np.arange(0, INTERVALS, 7), np.full(3, np.nan)


def learn(actual, made_at, forecasts):
    latest = np.append(np.full(36, np.nan), net_price(actual))[made_at[:, None] + np.arange(36)]
    return learn_price_model(actual, made_at, forecasts, latest)


def learned(energy, forecast=50.0, made_at=MADE_AT, horizon=HORIZON):
    actual = np.stack([energy, 0 * energy + 3, 0 * energy + 1])
    return learn(actual, made_at, np.repeat(flat(forecast, horizon)[:, None], len(made_at), 1))


def flat(energy, horizon=HORIZON):
    return np.array([[energy], [2.0], [1.0]]).repeat(horizon, axis=1)


def noise(seed):
    return np.random.default_rng(seed).normal(0, 10, INTERVALS)


def test_a_bias_is_corrected_and_rare_spikes_keep_their_weight():
    energy = 70 + noise(0) + 2000 * (np.arange(INTERVALS) % 199 == 50)
    model = learned(energy)
    runs = [
        model.regimes(flat(50.0), model.usual.recent(energy[at - 36 : at] - 2), 0.0, at) for at in MADE_AT[6:]
    ]
    by_regime = np.mean([run.energy_per_mwh[-1] for run in runs], axis=0)
    assert by_regime @ REGIME_CHANCES == pytest.approx(energy.mean(), abs=2.5)
    assert by_regime[2] == pytest.approx(70, abs=2.5)
    assert by_regime[-1] > 400
    assert runs[0].raise_per_mwh == pytest.approx(3)
    assert (np.diff(runs[0].net_per_mwh) > 0).all()


def test_regimes_persist_only_if_errors_did_and_each_keeps_its_share():
    independent = learned(50 + noise(1)).transitions
    assert independent[:, 2] == pytest.approx(np.tile(REGIME_CHANCES, (2, 1)), abs=0.03)
    lasting = learned(50 + noise(1) + 500 * (np.arange(INTERVALS) % 601 < 12)).transitions
    assert lasting[0, -1, -1] > 2 * independent[0, -1, -1]
    assert lasting.sum(axis=2) == pytest.approx(1)
    assert REGIME_CHANCES @ lasting == pytest.approx(np.tile(REGIME_CHANCES, (2, 1)))


def test_a_daily_shape_that_the_forecast_misses_is_learned():
    shape = 30 * np.sin(np.arange(INTERVALS) / 288 * 2 * np.pi)
    regimes = learned(50 + shape + noise(2)).regimes(flat(50.0), np.array([50.0, 42.0, np.nan]), 0.0, 0)
    six_hours = np.searchsorted(regimes.edge_minutes, 360) - 1
    assert regimes.energy_per_mwh[six_hours, 2] == pytest.approx(80, abs=5)


@pytest.mark.parametrize("horizon", [1, 2, 8, 576])
def test_a_net_price_that_was_always_foreseen_has_no_risk_despite_gaps(horizon):
    energy = np.where(np.arange(INTERVALS) % 500 < 300, np.nan, 51.0)
    regimes = learned(energy, horizon=horizon).regimes(flat(50.0, horizon), NOTHING_RECENT, 0.0, 287)
    assert regimes.energy_per_mwh == pytest.approx(51)


def test_a_few_hours_teach_nothing():
    assert learned(np.where(np.arange(INTERVALS) < 100, 50.0, np.nan)) is None
    assert learned(50 + noise(3), made_at=MADE_AT[:0]) is None


def test_a_dear_forecast_counts_after_a_calm_fortnight_and_less_after_false_alarms():
    actual = np.stack([50 + noise(4) / 5, np.full(INTERVALS, 2.0), np.ones(INTERVALS)])
    forecasts, dear = np.repeat(flat(50.0)[:, None], len(MADE_AT), 1), flat(50.0)
    dear[0, -12:] = 290

    def expected():
        regimes = learn(actual, MADE_AT, forecasts).regimes(dear, np.array([49, 49, np.nan]), 0.0, 0)
        return regimes.energy_per_mwh[-1] @ REGIME_CHANCES

    assert expected() == pytest.approx((50 + 290) / 2, abs=10)
    forecasts[0, ::8, 48:] = 290
    assert expected() < 70


def test_errors_are_wider_while_prices_are_restless():
    spread = np.where(np.arange(INTERVALS) // 500 % 2, 4.0, 1.0)
    model = learned(50 + noise(5) * spread)

    def width(sigma):
        mean_move = 2 * sigma / np.sqrt(np.pi)
        return np.ptp(model.regimes(flat(50.0), np.array([49, 49, mean_move]), 0.0, 0).net_per_mwh[1, 1:4])

    # The errors differ fourfold, of which the root is believed.
    assert width(40) / width(10) == pytest.approx(2, abs=0.3)


def test_a_revision_is_measured_at_the_same_time_of_delivery():
    usual, ramp = learned(50 + 10 * noise(6)).usual, np.arange(-98.0, HORIZON)
    earlier = np.stack([ramp[98 - ago :][:HORIZON] + above for ago, above in ((14, 6), (49, 3), (98, 30))])
    lead = blocks_of(HORIZON).lead
    assert usual.revision(ramp[98:], earlier) == pytest.approx(2 * (lead < 96 - 14) + 1 * (lead < 96 - 49))
    earlier[0] = np.nan
    assert usual.revision(ramp[98:], earlier) == pytest.approx(1 * (lead < 96 - 49))


def test_forecasts_that_jump_about_are_averaged_with_earlier_ones():
    random = np.random.default_rng(7)
    truth = 50 + random.normal(0, 30, INTERVALS + HORIZON)
    forecasts = np.zeros((3, len(MADE_AT), HORIZON))
    forecasts[0] = truth[MADE_AT[:, None] + np.arange(HORIZON)] + random.normal(0, 15, forecasts[0].shape)
    model = learn(np.stack([truth, 0 * truth, 0 * truth])[:, :INTERVALS], MADE_AT, forecasts)
    same, higher = (model.regimes(flat(50.0), NOTHING_RECENT, above, 0).net_per_mwh for above in (0.0, 10.0))
    # Two earlier forecasts reach these leads, and the revision is a third of their sum. With signal and noise
    # of variance 4 to 1, least squares gives each the weight 4/13.
    assert (higher - same)[blocks_of(HORIZON).weight_set == 4, 2] == pytest.approx(10 * 3 * 4 / 13, abs=1)
