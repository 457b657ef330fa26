"""The NEM's contingency FCAS services. A service is named like `raise_6sec`."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from domain.core.records import Floats

Speed = Literal["1SEC", "6SEC", "60SEC", "5MIN"]

# From when a service must have responded until the next one takes over.
_DEPLOYED_SECONDS = {"1sec": 5, "6sec": 54, "60sec": 240, "5min": 300}
_INTERVAL_SECONDS = 300


def service_names(speeds: Iterable[Speed]) -> tuple[str, ...]:
    """The raise and then the lower service of each speed."""
    return tuple(f"{way}_{speed.lower()}" for speed in speeds for way in ("raise", "lower"))


ALL_SERVICES = service_names(get_args(Speed))


def price_names(services: Sequence[str]) -> tuple[str, ...]:
    """The series of the energy price, then of each service's."""
    return ("energy_price", *(f"{service}_price" for service in services))


def is_raise(services: Sequence[str]) -> NDArray[np.bool_]:
    """Which of the services call for more export; the others call for less."""
    return _is_raise(tuple(services))


@cache
def _is_raise(services: tuple[str, ...]) -> NDArray[np.bool_]:
    raises = np.array([service.startswith("raise") for service in services], dtype=bool)
    raises.setflags(write=False)
    return raises


def deployment_cost_per_mwh(
    services: Sequence[str],
    energy_price_per_mwh: Floats,
    probability: float,
    round_trip_efficiency: float,
    wear_cost_per_mwh: float,
) -> Floats:
    """The expected cost of being called, per MW enabled for an hour, as [service, step].

    cost = μ · seconds deployed / 300 · loss, with μ the chance of a contingency in one interval.
    Raise sells at π, wears the battery and buys back:  loss = π/η² + wear − π.
    Lower buys at π and later sells what is left:       loss = π − η²·(π − wear).
    """
    price = energy_price_per_mwh
    if probability == 0:
        return np.zeros((len(services), len(price)))
    raise_loss = price / round_trip_efficiency + wear_cost_per_mwh - price
    lower_loss = price - round_trip_efficiency * (price - wear_cost_per_mwh)
    share = np.array([_DEPLOYED_SECONDS[service.split("_")[1]] for service in services]) / _INTERVAL_SECONDS
    loss = np.where(is_raise(services)[:, None], raise_loss, lower_loss)
    return probability * share[:, None] * np.maximum(loss, 0.0)


def net_reserve_prices(services: Sequence[str], price_per_mwh: Floats, cost_per_mwh: Floats) -> Floats:
    """What holding reserve earns after its expected cost of being called.

    [raise, lower] by step. One kW backs every service in its direction; one with no price adds nothing.
    """
    net = np.fmax(price_per_mwh - cost_per_mwh, 0.0)
    raises = is_raise(services)
    return np.array([net[raises].sum(axis=0), net[~raises].sum(axis=0)])


def aemo_name(service: str) -> str:
    """What AEMO calls a service, such as RAISE6SEC."""
    return service.replace("_", "").upper()
