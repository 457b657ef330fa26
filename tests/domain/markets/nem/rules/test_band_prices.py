from datetime import UTC, datetime

import numpy as np
import pytest

from domain.markets.nem.rules.band_prices import fix_prices, price_lock, trading_day


def test_a_trading_day_runs_from_four_and_locks_the_noon_before():
    day = trading_day(datetime.fromisoformat("2026-04-01T00:00+10:00"))
    assert day.start == datetime(2026, 3, 30, 18, tzinfo=UTC)
    assert trading_day(day.end).start == day.end == datetime(2026, 3, 31, 18, tzinfo=UTC)
    assert price_lock(day) == datetime.fromisoformat("2026-03-30T12:30+10:00")


def test_fixed_prices_are_the_centres_of_the_forecasts_clusters():
    day = trading_day(datetime.fromisoformat("2021-01-22T12:00+10:00"))
    centres = np.array([15, 30, 60, 90, 150])
    samples = np.random.default_rng(0).normal(centres, 0.5, (200, 5)).ravel()
    assert fix_prices(day, samples, {}).generation_per_mwh == pytest.approx(
        [-1000, 0, *centres, 300, 2000, 15_000], abs=0.15
    )


@pytest.mark.parametrize(
    "samples", [[], [np.nan], [35.0] * 9, [0.004, 0.01, 0.02], [-5000, 1e6], np.arange(500) / 1e3]
)
@pytest.mark.parametrize(("date", "cap"), [("2025-06-30", 17_500), ("2025-07-01", 20_300)])
def test_any_forecasts_give_ten_rising_prices_in_cents_within_the_limits(samples, date, cap):
    day, samples = trading_day(datetime.fromisoformat(f"{date}T12:00+10:00")), np.array(samples, float)
    prices = fix_prices(day, samples, {"raise_6sec": samples})
    for ladder, floor in (
        (prices.generation_per_mwh, -1000),
        (prices.load_per_mwh, -1000),
        (prices.service_per_mwh[0], 0),
    ):
        assert len(ladder) == 10
        assert (np.diff(ladder) > 0).all()
        assert (ladder == ladder.round(2)).all()
        assert ladder[0] == floor
        assert cap - 0.011 < ladder[-1] <= cap
