"""A generated radial feeder, made just too weak for the fleet that will sit on it."""

from pathlib import Path

import numpy as np

from domain.core.records import Floats, Ints

_BASE_KV = 11.0
_SOURCE_VOLTAGE_PU = 1.02
_REACTANCE_PER_RESISTANCE = 0.7
# With the whole fleet exporting: the voltage rise before losses, and the first line's loading.
_RISE_PU = 0.062
_HEAD_LOADING = 1.1

FEEDER_TABLE = f"""\
[feeder]
buses = "buses.csv"  # generated; or case = "feeder.m" for a MATPOWER file
lines = "lines.csv"
source_voltage_pu = {_SOURCE_VOLTAGE_PU}
voltage_limits_pu = [0.95, 1.05]
voltage_margin_pu = 0.003  # room for errors in the load and PV forecasts
loading_margin = 0.03
"""


def write_feeder(directory: Path, home_bus: Ints, peak_export_kw: Floats, seed: int = 0) -> str:
    """Write buses.csv and lines.csv, and return the portfolio's table for them.

    Bus 0 is the source, and each home is on a bus from 1 up.
    """
    random = np.random.default_rng(seed)
    count = int(home_bus.max()) + 1
    # Mostly long runs of line, with a lateral now and then.
    parent = [0, 0] + [
        int(random.integers(1, bus)) if random.random() < 0.25 else bus - 1 for bus in range(2, count)
    ]
    length = random.uniform(0.3, 1.7, count)
    flow_kw = np.bincount(home_bus, peak_export_kw, count)
    for bus in range(count - 1, 0, -1):
        flow_kw[parent[bus]] += flow_kw[bus]
    rise = np.zeros(count)
    for bus in range(1, count):
        rise[bus] = rise[parent[bus]] + length[bus] * flow_kw[bus]
    r_ohm = length * _RISE_PU / rise.max() * _BASE_KV**2 * 1000

    buses = [f"{bus},{_BASE_KV},{bus == 0}" for bus in range(count)]
    (directory / "buses.csv").write_text("\n".join(["bus,base_kv,source", *buses, ""]))
    lines = [
        f"{parent[bus]},{bus},{r_ohm[bus]:.6g},{r_ohm[bus] * _REACTANCE_PER_RESISTANCE:.6g},"
        + (f"{flow_kw[bus] / _HEAD_LOADING:.1f}" if bus == 1 else "")
        for bus in range(1, count)
    ]
    (directory / "lines.csv").write_text("\n".join(["from_bus,to_bus,r_ohm,x_ohm,rating_kva", *lines, ""]))
    return FEEDER_TABLE
