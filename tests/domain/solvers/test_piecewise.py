import numpy as np
import pytest

from domain.solvers.piecewise import step_back


def function(random, start, pieces, longest, concave):
    lengths, slopes = random.uniform(0.01, longest, pieces), random.normal(0, 1, pieces)
    slopes = -np.sort(-slopes) if concave else slopes
    x, value = (np.append(0, steps.cumsum()) for steps in (lengths, lengths * slopes))
    return np.column_stack([start + x, value, np.append(slopes, 0)])


@pytest.mark.parametrize("concave", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_a_step_back_is_the_best_of_all_moves_to_a_breakpoint(seed, concave):
    random, out = np.random.default_rng(seed), np.empty((2000, 3))
    later, reward = function(random, 0, 60, 0.3, concave), function(random, -0.5, 4, 1.0, concave)
    low, high = later[0, 0] - reward[-1, 0] + seed % 2, later[-1, 0] - reward[0, 0] - seed % 3
    count = step_back(later, len(later), reward, len(reward), low, high, 1e-10, out)
    for x in np.linspace(low, high, 50):
        least, most = max(reward[0, 0], later[0, 0] - x), min(reward[-1, 0], later[-1, 0] - x)
        moves = np.clip(np.append(reward[:, 0], later[:, 0] - x), least, most)
        best = (np.interp(moves, *reward.T[:2]) + np.interp(x + moves, *later.T[:2])).max()
        assert np.interp(x, *out[:count].T[:2]) == pytest.approx(best, abs=1e-9)


def test_a_step_back_to_one_level_is_one_point():
    """As when a car arrives, with an energy that does not depend on the step before."""
    random, out = np.random.default_rng(0), np.empty((2000, 3))
    later, reward = function(random, 0, 60, 0.3, True), function(random, -0.5, 4, 1.0, True)
    assert step_back(later, len(later), reward, len(reward), 3.0, 3.0, 1e-10, out) == 1
