"""Each home's load and PV: its own daily shape, pulled towards its latest reading."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from domain.core.records import Floats, Ints
from domain.core.series import zero_if_unknown

SLOT_MINUTES = 30
SLOTS = 48

_WEIGHT_OF_NEW_DAY = 0.2
_HALF_LIFE_MINUTES = np.array([[60], [120]])  # of a departure in load, and in PV
# [load or PV, minutes]. Rounded, so that a last digit that differs between processors cannot change a replay.
_FADING = np.round(0.5 ** (np.arange(48 * 60) / _HALF_LIFE_MINUTES), 6)
_HOMES_AT_ONCE = 512  # so that the workings stay in the processor's cache
# Below this share of its rating, the ratio of PV to its usual level is mostly noise.
_DIM_PV_SHARE = 0.02
_BRIGHTEST_RATIO = 2.0


def learn_day(shapes_kw: Floats, day_kw: Floats) -> None:
    """Blend one more day into the shapes, in place. NaN, in either, means not seen."""
    for first in range(0, shapes_kw.shape[1], _HOMES_AT_ONCE):
        usual_kw, new_kw = (each[:, first : first + _HOMES_AT_ONCE] for each in (shapes_kw, day_kw))
        blended_kw = usual_kw + _WEIGHT_OF_NEW_DAY * (new_kw - usual_kw)
        usual_kw[:] = np.where(np.isnan(usual_kw), new_kw, np.where(np.isnan(new_kw), usual_kw, blended_kw))


def _with_defaults(shapes_kw: NDArray[np.floating], default_load_kw: Floats) -> Floats:
    """Values [load or PV, home, any] with their gaps filled. PV that has never been seen is not counted on."""
    defaults_kw = np.zeros((2, len(default_load_kw), 1))
    defaults_kw[0, :, 0] = default_load_kw
    return np.where(np.isnan(shapes_kw), defaults_kw, shapes_kw)


def last_known(values: Floats) -> tuple[Floats, NDArray[np.int64]]:
    """The last value along the last axis that is not NaN, and its index; NaN where there is none."""
    index = values.shape[-1] - 1 - np.isnan(values)[..., ::-1].argmin(axis=-1)
    return _picked(values, index), index


def departures(
    shapes_kw: NDArray[np.floating],
    default_load_kw: Floats,
    recent_kw: Floats,
    minute_of_day: Ints,
    age_minutes: Ints,
    rated_pv_kw: Floats,
) -> tuple[Floats, Floats]:
    """How far the latest reading still moves each home: extra load in kW, and extra PV as a share of usual.

    `recent_kw` is [load or PV, home, step]; `minute_of_day` and `age_minutes` describe those steps.
    """
    reading_kw, step = last_known(recent_kw)
    usual_kw = _picked(shapes_kw, minute_of_day[step] // SLOT_MINUTES)
    usual_kw = _with_defaults(usual_kw[:, :, None], default_load_kw)[:, :, 0]
    bright = usual_kw[1] > _DIM_PV_SHARE * rated_pv_kw
    pv_ratio = np.minimum(reading_kw[1] / np.where(bright, usual_kw[1], np.nan), _BRIGHTEST_RATIO)
    extra = zero_if_unknown(np.array([reading_kw[0] - usual_kw[0], pv_ratio - 1]))
    extra_load_kw, extra_pv_share = _coarse(extra * _FADING[[[0], [1]], age_minutes[step]])
    return extra_load_kw, extra_pv_share


def forecast_power(
    shapes_kw: NDArray[np.floating],
    default_load_kw: Floats,
    extra_load_kw: NDArray[np.floating],
    extra_pv_share: NDArray[np.floating],
    rated_pv_kw: Floats,
    start_minute_of_day: int,
    edge_minutes: Ints,
) -> tuple[Floats, Floats]:
    """Load and PV as [home, step]: the usual shape plus the latest departure from it, which fades."""
    weights = _slot_weights(start_minute_of_day, edge_minutes.tobytes())
    load_fading, pv_fading = _FADING.take(edge_minutes[:-1], axis=1)
    power_kw = np.zeros((2, len(rated_pv_kw), len(edge_minutes) - 1))
    for first in range(0, len(rated_pv_kw), _HOMES_AT_ONCE):
        rows = slice(first, first + _HOMES_AT_ONCE)
        own_kw, usual_kw = power_kw[:, rows], _with_defaults(shapes_kw[:, rows], default_load_kw[rows])
        for slots, shares in weights:
            own_kw += usual_kw.take(slots, axis=2) * shares
        own_kw[0] += extra_load_kw[rows, None] * load_fading
        own_kw[1] *= 1 + extra_pv_share[rows, None] * pv_fading
    power_kw[:, :, 0] = _coarse(power_kw[:, :, 0])
    load_kw, pv_kw = np.maximum(power_kw, 0.0, out=power_kw)
    return load_kw, np.minimum(pv_kw, rated_pv_kw[:, None], out=pv_kw)


def _coarse(values: Floats) -> Floats:
    """To 1/1024, about a watt. Sums of such values are exact, so they and the bids built on them compress well."""
    return np.rint(values * 1024) / 1024


def _picked(values: NDArray[Any], index: Ints) -> NDArray[Any]:
    """From each row along the last axis, the value at its own index."""
    return values.reshape(-1, values.shape[-1])[np.arange(index.size), index.ravel()].reshape(index.shape)


@lru_cache(maxsize=1024)
def _slot_weights(start_minute_of_day: int, edge_minutes: bytes) -> list[tuple[Ints, Floats]]:
    """For each step's first slot, then its second and so on: which slot it is, and its share of the step."""
    edges = start_minute_of_day + np.frombuffer(edge_minutes, np.int64)
    starts, ends, weights = edges[:-1], edges[1:], []
    first_slot = starts // SLOT_MINUTES
    for later in range(int(((ends - 1) // SLOT_MINUTES - first_slot).max()) + 1):
        slot = first_slot + later
        inside = np.minimum(ends, (slot + 1) * SLOT_MINUTES) - np.maximum(starts, slot * SLOT_MINUTES)
        weights.append((slot % SLOTS, np.maximum(inside, 0) / (ends - starts)))
    return weights
