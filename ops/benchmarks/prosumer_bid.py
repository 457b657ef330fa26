"""The paper's bid from 150,000 prosumers, against the same LP in HiGHS's interior-point method."""

import numpy as np

from domain.markets.redispatch.aggregation import select_offers
from ops.benchmarks.measurement import Measurement, cpu_seconds
from ops.benchmarks.peers import highs_prosumers, pyomo_prosumers
from ops.examples.generated_grid import paper_fleet

PROSUMERS = 150_000
BUSES = np.array([3, 11, 12, 13])
# The paper's PTDFs at those buses, signed to relieve lines 5-6 (which flows backwards) and 16-17.
RELIEF_PER_MW = np.array([[0.0607, -0.3761, -0.3092, -0.2423], [0.6943, 0.4289, 0.4159, 0.4030]])
WANTED_MW = np.array([30.0, 20.0])


def measure() -> list[Measurement]:
    """The speed-up over HiGHS from matrices, the difference between the two costs, and the speed-up over Pyomo."""
    problem = paper_fleet(PROSUMERS, BUSES), RELIEF_PER_MW, WANTED_MW
    selection, our_s = cpu_seconds(lambda: select_offers(*problem), repeats=5)
    their_cost, their_s = cpu_seconds(lambda: highs_prosumers.least_cost_per_hour(*problem), repeats=5)
    _, pyomo_s = cpu_seconds(lambda: pyomo_prosumers.least_cost_per_hour(*problem))
    relief = " and ".join(f"{mw:.3f}" for mw in selection.relief_mw)
    return [
        Measurement(
            "speed against HiGHS's interior point",
            their_s / our_s,
            "x",
            f"{PROSUMERS:,} generated prosumers relieve two lines by {relief} MW: "
            f"{our_s * 1000:.0f} ms of CPU against {their_s * 1000:.0f} ms, from matrices",
            at_least=15,
        ),
        Measurement(
            "cost difference",
            abs(selection.cost_per_hour - their_cost),
            "EUR/h",
            f"{selection.cost_per_hour:,.4f} against {their_cost:,.4f}",
            at_most=0.01,
        ),
        Measurement("speed against Pyomo on HiGHS", pyomo_s / our_s, "x", f"{pyomo_s:.1f} s for the same LP"),
    ]
