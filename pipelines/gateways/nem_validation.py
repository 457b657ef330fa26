"""The checks that AEMO is known to make of a JSON submission. They read only the document and the registration."""

import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from math import inf, isfinite
from typing import Any

from domain.core.nem_time import MARKET_TIME
from domain.markets.nem.bidding.bid import BANDS
from domain.markets.nem.bidding.price_limits import energy_bid_limits, price_limits
from domain.markets.nem.bidding.services import ALL_SERVICES, aemo_name
from domain.markets.nem.rules.registration import Registration, ServiceLimits
from domain.markets.nem.rules.schedule import PERIODS
from pipelines.portfolio.operations_settings import DUID

LONGEST_REASON = 500
TRAPEZIUM_POINTS = ("enablementMin", "lowBreakPoint", "highBreakPoint", "enablementMax")
_LONGEST_REFERENCE = 100
_SERVICES = {aemo_name(service): service for service in (*ALL_SERVICES, "raise_reg", "lower_reg")}
_ENERGY_AMOUNTS = ("rampUpRate", "rampDownRate", "pasaAvail")
_NOISE_MW = 1e-6

Fields = Mapping[str, Any]


def submission_errors(
    document: Fields, units: Mapping[str, Registration], standing_prices: Container[list[float]] = ()
) -> list[str]:
    """Why AEMO would refuse a submission; nothing if it would not.

    A unit that is not in `units`, by DUID, is spared the checks that need its registration. A list of
    `standing_prices` is not held to the price limits, since AEMO has taken it and a rebid must repeat it.
    """
    energy, fcas = document.get("energyBids", []), document.get("fcasBids", [])
    errors = []
    if not 0 < len(document.get("referenceId", "")) <= _LONGEST_REFERENCE:
        errors.append(f"referenceId must have 1 to {_LONGEST_REFERENCE} characters")
    if not energy and not fcas:
        errors.append("it holds no bid")
    names = Counter(map(_name, [*energy, *fcas]))
    errors += [f"{name}: is bid twice" for name, count in names.items() if count > 1]
    scheduled = {bid.get("duid") for bid in energy}
    for bid in [*energy, *fcas]:
        unit = units.get(bid.get("duid"))
        found = [*_header_errors(bid)] or [
            *_price_errors(bid, unit, is_standing=bid["prices"] in standing_prices),
            *_volume_errors(bid, unit, is_scheduled=bid["duid"] in scheduled),
        ]
        errors += [f"{_name(bid)}: {error}" for error in found]
    return errors or [
        error for duid, unit in units.items() for error in _convexity_errors(energy, duid, unit)
    ]


def _name(bid: Fields) -> str:
    parts = (bid.get("duid"), bid.get("service"), bid.get("direction"), str(bid.get("tradingDate"))[:10])
    return " ".join(str(part) for part in parts if part)


def _day(bid: Fields) -> datetime | None:
    try:
        return datetime.fromisoformat(str(bid.get("tradingDate"))).replace(hour=4, tzinfo=MARKET_TIME)
    except ValueError:
        return None


def _header_errors(bid: Fields) -> Iterator[str]:
    if _day(bid) is None:
        yield "tradingDate is not a date"
    if not re.fullmatch(DUID, bid.get("duid", "")):
        yield "duid must be up to ten characters, in capitals"
    if "fcasPeriods" in bid and bid.get("service") not in _SERVICES:
        yield "service is not an FCAS service"
    if bid.get("direction", "GEN") not in ("GEN", "LOAD"):
        yield "direction must be GEN or LOAD"
    if len(bid.get("prices", ())) != BANDS or not all(map(isfinite, bid["prices"])):
        yield "there must be ten prices"
    if [period.get("periodId") for period in _periods(bid)] != list(range(1, PERIODS + 1)):
        yield f"the periods must be 1 to {PERIODS}"
    if (explanation := bid.get("rebidExplanation")) is not None:
        if not 0 < len(explanation.get("reason", "")) <= LONGEST_REASON:
            yield f"a rebid needs a reason of up to {LONGEST_REASON} characters"
        if not re.fullmatch(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d", explanation.get("eventTime", "")):
            yield "a rebid needs an eventTime, as HH:MM:SS"


def _periods(bid: Fields) -> Sequence[Fields]:
    return bid.get("fcasPeriods") or bid.get("energyPeriods") or ()


def _price_errors(bid: Fields, unit: Registration | None, *, is_standing: bool) -> Iterator[str]:
    prices, day = bid["prices"], _day(bid)
    assert day is not None
    if any(low >= high for low, high in pairwise(prices)):
        yield "each price must be above the one before"
    if any(price != round(price, 2) for price in prices):
        yield "prices must be in whole cents"
    if "fcasPeriods" in bid:
        lowest, highest = 0.0, price_limits(day)[1]
    else:
        lowest, highest = energy_bid_limits(day, _loss_factor(bid, unit)) if unit else (-inf, inf)
    if not (is_standing or lowest <= min(prices) <= max(prices) <= highest):
        yield f"prices must be from {lowest:,.2f} to {highest:,.2f}"


def _loss_factor(bid: Fields, unit: Registration) -> float:
    return unit.load_loss_factor if bid.get("direction") == "LOAD" else unit.generation_loss_factor


def _volume_errors(bid: Fields, unit: Registration | None, *, is_scheduled: bool) -> Iterator[str]:
    """Each kind of error is given once, for the first period that has it."""
    is_fcas, limits, capacity_mw = "fcasPeriods" in bid, None, None
    if unit and is_fcas:
        if (limits := unit.services.get(_SERVICES[bid["service"]])) is None:
            yield "the unit is not registered for this service"
            return
        capacity_mw = limits.capacity_mw
    elif unit:
        capacity_mw = unit.load_mw if bid.get("direction") == "LOAD" else unit.generation_mw
    first_period: dict[str, int] = {}
    for period in _periods(bid):
        errors = list(_band_errors(period, capacity_mw))
        if not errors and is_fcas:
            errors += _trapezium_errors(period, limits if is_scheduled else None)
        elif not errors:
            errors += _energy_errors(period, unit)
        for error in errors:
            first_period.setdefault(error, period["periodId"])
    yield from (f"in period {number}, {error}" for error, number in first_period.items())


def _band_errors(period: Fields, capacity_mw: int | None) -> Iterator[str]:
    bands_mw, available_mw = period.get("bandAvail", ()), period.get("maxAvail")
    if len(bands_mw) != BANDS or not all(map(_is_amount, [*bands_mw, available_mw])):
        yield "the ten bands and maxAvail must be whole MW, and not negative"
    elif sum(bands_mw) < (capacity_mw or 1):
        yield "the bands must add up to the registered capacity" + (
            f" of {capacity_mw} MW" if capacity_mw else ""
        )
    elif period["maxAvail"] > (capacity_mw or sum(bands_mw)):
        yield "maxAvail is above the registered capacity"


def _energy_errors(period: Fields, unit: Registration | None) -> Iterator[str]:
    if not all(_is_amount(period.get(name)) for name in _ENERGY_AMOUNTS):
        yield f"{', '.join(_ENERGY_AMOUNTS)} must be whole numbers, and not negative"
        return
    if period["pasaAvail"] < period["maxAvail"]:
        yield "pasaAvail is below maxAvail"
    if unit and max(period["rampUpRate"], period["rampDownRate"]) > unit.ramp_mw_per_minute:
        yield "a ramp rate is above the registered one"
    if not min(period.get("recallPeriod", 0), period.get("energyLimit", 0)) >= 0:
        yield "recallPeriod and energyLimit must not be negative"


def _trapezium_errors(period: Fields, limits: ServiceLimits | None) -> Iterator[str]:
    points = [period.get(name, "") for name in TRAPEZIUM_POINTS]
    if any(type(point) is not int for point in points) or points != sorted(points):
        yield "the trapezium's points must be whole MW, in order"
    elif limits:
        lowest, low, high, highest = points
        if lowest < limits.enablement_min_mw or highest > limits.enablement_max_mw:
            yield "the trapezium is outside the registered enablement limits"
        widths = zip((low - lowest, highest - high), limits.least_slopes, strict=True)
        if any(width_mw < slope * period["maxAvail"] - _NOISE_MW for width_mw, slope in widths):
            yield "a side of the trapezium is steeper than the registered angle"


def _convexity_errors(energy: Sequence[Fields], duid: str, unit: Registration) -> Iterator[str]:
    """Referred to the regional reference node, all effective load must be cheaper than all effective generation."""
    own = {(bid["tradingDate"], bid.get("direction")): bid for bid in energy if bid["duid"] == duid}
    for (date, direction), load in own.items():
        if direction != "LOAD" or (generation := own.get((date, "GEN"))) is None:
            continue
        for bought, sold in zip(_periods(load), _periods(generation), strict=True):
            if (
                bought["maxAvail"]
                and sold["maxAvail"]
                and (max(_used_prices(load, bought, unit)) >= min(_used_prices(generation, sold, unit)))
            ):
                yield f"{_name(load)}: in period {bought['periodId']}, load is bid at or above generation's price"
                break


def _used_prices(bid: Fields, period: Fields, unit: Registration) -> list[float]:
    factor = _loss_factor(bid, unit)
    return [price / factor for price, mw in zip(bid["prices"], period["bandAvail"], strict=True) if mw]


def _is_amount(value: Any) -> bool:
    return type(value) is int and value >= 0
