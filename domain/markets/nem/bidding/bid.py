"""An aggregator's bid for one interval: price bands and energy-FCAS trapeziums, one row per bus."""

from typing import NamedTuple

import numpy as np

from domain.core.records import Floats, Record, Texts, added_field
from domain.markets.nem.bidding.services import is_raise

BANDS = 10
_NOISE_KW = 1e-6


class Trapezium(NamedTuple):
    """Reserve on offer against the energy target, in AEMO's terms, per row."""

    enablement_min_kw: Floats
    low_breakpoint_kw: Floats
    high_breakpoint_kw: Floats
    enablement_max_kw: Floats
    max_available_kw: Floats

    def height_kw(self, energy_kw: Floats) -> Floats:
        """The reserve on offer at an energy target; none outside the enablement limits."""
        lowest, low, high, highest, height = self
        shares = [
            np.where(width > _NOISE_KW, inside / np.maximum(width, _NOISE_KW), inside > -_NOISE_KW)
            for inside, width in ((energy_kw - lowest, low - lowest), (highest - energy_kw, highest - high))
        ]
        # Rounded, so that a whole MW on a sloping side stays whole.
        return (height * np.clip(np.minimum(*shares), 0.0, 1.0)).round(7)


class Bid(Record):
    """The energy and reserve on offer for one interval, in a row for each bus or in one for a whole unit.

    Energy runs from `min_kw` up through the bands; a row with no bands is a fixed quantity.

    At energy E, each raise service can have min(max_raise, ceiling − E) and each lower service
    min(max_lower, E − floor). A registered unit's bid narrows that to a trapezium for each service.
    """

    feeder: Texts
    bus: Texts
    min_kw: Floats
    band_kw: Floats  # [row, band]
    band_price_per_mwh: Floats  # rising along a row; NaN for a band that was never used
    raise_ceiling_kw: Floats
    lower_floor_kw: Floats
    max_raise_kw: Floats
    max_lower_kw: Floats
    # With batteries idle and PV off, as far as they can be. Curtailment cannot go past it.
    idle_kw: Floats
    services: tuple[str, ...]
    service_price_per_mwh: Floats
    trapeziums_kw: Floats | None = added_field()  # of a unit: [service, its four points and its height]

    @property
    def max_kw(self) -> Floats:
        """Each row's export with all its bands taken."""
        return self.min_kw + self.band_kw.sum(axis=1)

    @property
    def highest_kw(self) -> Floats:
        """The most that any clearing, with its raise deployed, can export."""
        return np.minimum(self.raise_ceiling_kw, self.max_kw + self.max_raise_kw)

    @property
    def lowest_kw(self) -> Floats:
        """The least that any clearing, with its lower deployed, can export."""
        return np.maximum(self.lower_floor_kw, self.min_kw - self.max_lower_kw)

    @property
    def raise_trapezium(self) -> Trapezium:
        """The raise on offer, which shrinks as the energy target nears the ceiling."""
        high_kw = self.raise_ceiling_kw - self.max_raise_kw
        return Trapezium(self.min_kw, self.min_kw, high_kw, self.raise_ceiling_kw, self.max_raise_kw)

    @property
    def lower_trapezium(self) -> Trapezium:
        """The lower on offer, which shrinks as the energy target nears the floor."""
        low_kw = self.lower_floor_kw + self.max_lower_kw
        return Trapezium(self.lower_floor_kw, low_kw, self.max_kw, self.max_kw, self.max_lower_kw)

    def trapezium(self, service: int) -> Trapezium:
        """What is on offer in the service with this index."""
        if self.trapeziums_kw is not None:
            return Trapezium(*self.trapeziums_kw[service, :, None])
        return self.raise_trapezium if is_raise(self.services)[service] else self.lower_trapezium

    @property
    def max_reserve_kw(self) -> Floats:
        """The most that can be enabled, as [service, row]."""
        heights_kw = [self.trapezium(service).max_available_kw for service in range(len(self.services))]
        return np.reshape(heights_kw, (len(self.services), len(self.min_kw)))

    def reserve_at_kw(self, energy_kw: Floats) -> Floats:
        """What can be enabled at energy targets whose last axis is the row, with the service as a new first axis."""
        if self.trapeziums_kw is not None:
            heights_kw = [
                self.trapezium(service).height_kw(energy_kw) for service in range(len(self.services))
            ]
        else:
            raise_kw = np.minimum(np.maximum(self.raise_ceiling_kw - energy_kw, 0.0), self.max_raise_kw)
            lower_kw = np.minimum(np.maximum(energy_kw - self.lower_floor_kw, 0.0), self.max_lower_kw)
            heights_kw = [raise_kw if raises else lower_kw for raises in is_raise(self.services)]
        return np.array(heights_kw).reshape(len(self.services), *energy_kw.shape)

    def clipped(self, low_kw: Floats, high_kw: Floats) -> "Bid":
        """The bid with every clearing held within limits per row. The least competitive bands go first."""
        low_kw, high_kw = np.minimum(low_kw, self.idle_kw), np.maximum(high_kw, self.idle_kw)
        edges_kw = self.min_kw[:, None] + np.cumsum(np.pad(self.band_kw, ((0, 0), (1, 0))), axis=1)
        kept_kw = np.clip(edges_kw, low_kw[:, None], high_kw[:, None])
        untouched = (kept_kw == edges_kw)[:, :-1] & (kept_kw == edges_kw)[:, 1:]
        ceiling_kw = np.clip(self.raise_ceiling_kw, low_kw, high_kw)
        floor_kw = np.clip(self.lower_floor_kw, low_kw, high_kw)
        return self.replace(
            min_kw=kept_kw[:, 0],
            band_kw=np.where(untouched, self.band_kw, np.diff(kept_kw, axis=1)),
            raise_ceiling_kw=ceiling_kw,
            lower_floor_kw=floor_kw,
            max_raise_kw=np.clip(ceiling_kw - kept_kw[:, 0], 0.0, self.max_raise_kw),
            max_lower_kw=np.clip(kept_kw[:, -1] - floor_kw, 0.0, self.max_lower_kw),
        )
