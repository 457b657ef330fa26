from datetime import date

import numpy as np
import pytest

from domain.markets.local.generator import generate_rivals, misjudged

HOURS = np.arange(24) + 0.5


def test_the_generator_is_seeded_and_has_the_papers_participants_and_demand():
    week = [generate_rivals(1, date(2025, 3, 3 + day), HOURS) for day in range(7)]
    again, other = (generate_rivals(seed, date(2025, 3, 3), HOURS) for seed in (1, 2))
    assert again.model_dump_json() == week[0].model_dump_json() != other.model_dump_json()
    assert len(set(again.participant[again.power_kw > 0])) == 10
    assert len(set(again.participant[again.power_kw < 0])) == 4
    yearly_mwh = sum(-day.power_kw[day.power_kw < 0].sum() for day in week) / 1000 * 365 / 7
    assert yearly_mwh == pytest.approx(951_117, rel=0.01)


def test_a_simulated_forecast_is_wrong_by_up_to_its_error_and_unbiased():
    actual = generate_rivals(0, date(2025, 3, 3), HOURS)
    errors = np.array(
        [actual.price_per_mwh / misjudged(actual, 0.2, seed).price_per_mwh - 1 for seed in range(200)]
    )
    assert 0.19 < np.abs(errors).max() <= 0.2
    assert errors.mean() == pytest.approx(0, abs=0.015)
    assert np.abs(errors).mean() == pytest.approx(0.1, abs=0.01)
