"""A NEM bid as AEMO's JSON submission. None leaves without passing `nem_validation`."""

import json
import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from domain.core.errors import InputError
from domain.core.nem_time import MARKET_TIME
from domain.core.portfolio import Portfolio
from domain.core.records import Floats, Ints
from domain.markets.nem.bidding.bid import BANDS
from domain.markets.nem.bidding.services import aemo_name
from domain.markets.nem.events import DailyOfferSubmitted, UnitWithdrawn
from domain.markets.nem.rules.schedule import DayBid, UnitSchedule
from domain.markets.nem.rules.terms import Rebid
from domain.markets.nem.settings import RollingSettings
from pipelines.gateways.messages import Outgoing
from pipelines.gateways.nem_validation import LONGEST_REASON, TRAPEZIUM_POINTS, submission_errors
from pipelines.portfolio.operations_settings import DUID

_ERRORS_SHOWN = 3
_WHOLE_MW_ONLY = 'a NEM gateway takes whole MW and ten prices a day, so set bid_rules = "nem" in [rolling]'

Fields = dict[str, Any]


def check_portfolio(portfolio: Portfolio) -> None:
    """Refuse a portfolio that does not bid under the NEM's own rules.

    Rounding here instead would send another bid than the one on record.
    """
    if portfolio.settings(RollingSettings).bid_rules != "nem":
        raise InputError(f"portfolio {portfolio.name}: {_WHOLE_MW_ONLY}")


def write_submission(outgoing: Outgoing) -> list[str]:
    """A daily offer, a rebid or a withdrawal, with every period of each trading day that it covers."""
    event, duid = outgoing.fact.event, outgoing.unit.upper()
    terms = event if isinstance(event, DailyOfferSubmitted | UnitWithdrawn) else event.unit
    if terms is None:
        raise InputError(_WHOLE_MW_ONLY)
    schedule, explanation = terms.schedule, {}
    if not isinstance(terms, DailyOfferSubmitted):
        explanation = {"rebidExplanation": _explanation(terms.rebid, outgoing.recorded_at)}
    if schedule is None:
        raise InputError("it was decided by an earlier release, without the unit's registration")
    if not re.fullmatch(DUID, duid):
        raise InputError(f"aggregator {outgoing.fact.party} needs a DUID under units in [operations]")
    document: Fields = {
        "referenceId": outgoing.reference,
        "submissionTimeStamp": outgoing.recorded_at.astimezone(MARKET_TIME).isoformat(timespec="seconds"),
    }
    standing: list[list[float]] = []
    for day in schedule.days:
        header = {"tradingDate": f"{day.day_start.astimezone(MARKET_TIME):%Y-%m-%d} 00:00:00", "duid": duid}
        for name, bids in (("energyBids", _energy_bids), ("fcasBids", _fcas_bids)):
            for bid in bids(schedule, day):
                document.setdefault(name, []).append(header | explanation | bid)
                standing += [bid["prices"]] if day.prices_stand else []
    if errors := submission_errors(document, {duid: schedule.registration}, standing):
        raise InputError(f"AEMO would refuse it: {'; '.join(errors[:_ERRORS_SHOWN])}")
    return [json.dumps(document, allow_nan=False, separators=(",", ":"))]


def _energy_bids(schedule: UnitSchedule, day: DayBid) -> Iterator[Fields]:
    """Capacity that is not available goes in the band that would be taken last."""
    if not schedule.scheduled:
        return
    unit, prices = schedule.registration, day.prices
    directions = (
        (
            "GEN",
            prices.generation_per_mwh,
            day.generation_mw,
            unit.generation_mw,
            -1,
            schedule.least_stored_kwh,
        ),
        ("LOAD", prices.load_per_mwh, day.load_mw, unit.load_mw, 0, schedule.most_stored_kwh),
    )
    for direction, ladder, rows_mw, capacity_mw, last_band, stored_kwh in directions:
        bands_mw = _by_period(day, rows_mw)
        available_mw = bands_mw.sum(axis=1)
        bands_mw[:, last_band] += capacity_mw - available_mw
        constant = {
            "rampUpRate": unit.ramp_mw_per_minute,
            "rampDownRate": unit.ramp_mw_per_minute,
            "recallPeriod": 0,  # what is available needs no notice
            "energyLimit": round(stored_kwh / 1000, 3),
        }
        periods = _periods(bandAvail=bands_mw, maxAvail=available_mw, pasaAvail=available_mw)
        yield {
            "direction": direction,
            "prices": _in_cents(ladder),
            "energyPeriods": [period | constant for period in periods],
        }


def _fcas_bids(schedule: UnitSchedule, day: DayBid) -> Iterator[Fields]:
    for index, (service, limits) in enumerate(schedule.registration.services.items()):
        *points_mw, available_mw = _by_period(day, day.trapezium_mw[:, index]).T
        # A unit that bids no energy has no trapezium to be held to. An empty one must still be within limits.
        points = np.where(available_mw > 0, points_mw, 0).clip(
            limits.enablement_min_mw, limits.enablement_max_mw
        )
        bands_mw = (
            limits.capacity_mw * np.eye(BANDS, dtype=np.int64)[_by_period(day, day.service_band[:, index])]
        )
        yield {
            "service": aemo_name(service),
            "prices": _in_cents(day.prices.of_service(service)),
            "fcasPeriods": _periods(
                bandAvail=bands_mw,
                maxAvail=available_mw,
                **dict(zip(TRAPEZIUM_POINTS, points * schedule.scheduled, strict=True)),
            ),
        }


def _by_period(day: DayBid, rows: Ints) -> Ints:
    """Periods that are over get zeros."""
    return np.concatenate([rows, np.zeros_like(rows[:1])])[day.row_of_period]


def _periods(**columns: Ints) -> list[Fields]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [
        {"periodId": number, **dict(zip(columns, row, strict=True))} for number, row in enumerate(rows, 1)
    ]


def _in_cents(prices_per_mwh: Floats) -> list[float]:
    return prices_per_mwh.round(2).tolist()


def _explanation(rebid: Rebid, decided_at: datetime) -> Fields:
    times = {"eventTime": rebid.event_time, "awareTime": rebid.aware_time, "decisionTime": decided_at}
    clock_times = {name: f"{moment.astimezone(MARKET_TIME):%H:%M:%S}" for name, moment in times.items()}
    return {"reason": rebid.reason[:LONGEST_REASON], "category": rebid.category} | clock_times
