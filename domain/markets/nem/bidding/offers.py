"""Each home's offer for the first step: its power against the price that makes it worthwhile."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from domain.core.records import Floats, Ints, Record, added_field

OWN = -1  # a segment of the home's battery or PV


class Offers(Record):
    """A home can export anything from `min_kw` up through its segments, whose prices rise.

    Segments are listed home by home. Offers stay with the aggregator; only their sums per bus leave.
    """

    min_kw: Floats
    segments: Ints  # how many each home has
    segment_kw: Floats
    segment_price_per_mwh: Floats
    raise_ceiling_kw: Floats  # p⁺
    lower_floor_kw: Floats  # p⁻
    # The battery power wanted while PV is being curtailed, when more energy would cost nothing.
    spilling_battery_kw: Floats
    segment_load: Ints | None = (
        added_field()
    )  # whose each segment is: a row of the cars and heat pumps, or OWN
    load_min_kw: Floats | None = added_field()  # each one's power at its home's `min_kw`

    @cached_property
    def segment_home(self) -> NDArray[np.int64]:
        """The row of the home that each segment belongs to."""
        return np.arange(len(self.segments)).repeat(self.segments)

    def power_kw(self, taken_kw: Floats) -> Floats:
        """Each home's export when so much of each segment is taken."""
        return self.min_kw + np.bincount(self.segment_home, weights=taken_kw, minlength=len(self.min_kw))

    def power_at_kw(self, price_per_mwh: float) -> Floats:
        """Each home's export when every segment at or below this price is taken."""
        return self.power_kw(self.segment_kw * (self.segment_price_per_mwh <= price_per_mwh))

    def loads_kw(self, taken_kw: Floats, planned_kw: Floats) -> Floats:
        """Each car's and heat pump's power when so much of each segment is taken. Without segments it is as planned."""
        if self.segment_load is None or self.load_min_kw is None:
            return planned_kw
        theirs = self.segment_load != OWN
        return self.load_min_kw + np.bincount(self.segment_load[theirs], taken_kw[theirs], len(planned_kw))
