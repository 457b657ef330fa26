"""How prices depart from their forecast: a correction that can be foreseen, and a regime that persists.

Prices here are [energy, raise, lower], the last two summed over their services. The model is of the net price,
energy − raise + lower, which is what exporting more earns.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from domain.core.records import Flags, Floats, Ints, Record
from domain.markets.nem.settings import INTERVAL_MINUTES

INTERVALS_A_DAY = 24 * 60 // INTERVAL_MINUTES
# A regime is a range of the errors' ranks: a plunge, low, ordinary, high, and a spike.
REGIME_EDGES = np.array([0.0, 0.02, 0.2, 0.8, 0.98, 1.0])
REGIME_CHANCES = np.diff(REGIME_EDGES)
# The latest prices are averaged over each of these numbers of intervals.
RECENT_INTERVALS = (3, 36)
# Past forecasts are taken this many intervals apart, which visits every part of the half-hour in turn.
SAMPLE_INTERVALS = 7
# A forecast is compared with those made about one, four and eight hours before it.
EARLIER_INTERVALS = (2 * SAMPLE_INTERVALS, 7 * SAMPLE_INTERVALS, 14 * SAMPLE_INTERVALS)

# A forecast further than this beyond the usual range is no likelier to come true for it.
_CREDIBLE_PER_MWH = 250.0
_ERROR_SIZES = (0.4, 4.0)  # the least and most that is expected, as multiples of the mean
_SINGLE_BLOCKS, _BLOCK_INTERVALS = 7, 6
# Leads in intervals, at which a block takes the next set of weights, and the next set of errors.
_WEIGHT_LEADS = (3, 6, 12, 24, 48, 96)
_ERROR_LEADS = (3, 12, 48)


class Blocks(NamedTuple):
    """A horizon cut into the periods that each have one regime: single intervals at first, then half-hours."""

    edges: Ints  # in intervals from the start, as is `lead`
    lead: Ints  # of the interval that stands for each block
    weight_set: Ints
    error_set: Ints
    before: Ints  # the block half an hour earlier, within the horizon
    after: Ints


@cache
def blocks_of(intervals: int) -> Blocks:
    """The blocks of a horizon of so many intervals."""
    starts = np.append(np.arange(_SINGLE_BLOCKS), np.arange(_SINGLE_BLOCKS, intervals, _BLOCK_INTERVALS))
    edges = np.append(starts[starts < intervals], intervals)
    lead = (edges[:-1] + edges[1:]) // 2
    sets = (np.searchsorted(leads, lead, "right") for leads in (_WEIGHT_LEADS, _ERROR_LEADS))
    around = (np.clip(lead + side * _BLOCK_INTERVALS, 0, intervals - 1) for side in (-1, 1))
    return Blocks(edges, lead, *sets, *(np.searchsorted(edges, each, "right") - 1 for each in around))


@dataclass(frozen=True)
class PriceRegimes:
    """What prices may do over one horizon, as a Markov chain. Prices are [block, regime] and rise with the regime."""

    edge_minutes: Ints  # of the blocks; the first block is the interval that is bid
    net_per_mwh: Floats
    raise_per_mwh: Floats
    lower_per_mwh: Floats
    first_chances: Floats  # [regime]
    transitions: Floats  # [block, regime in the block before, regime]

    @property
    def energy_per_mwh(self) -> Floats:
        """The energy price that goes with the others."""
        return self.net_per_mwh + self.raise_per_mwh - self.lower_per_mwh

    def for_unit(self, loss_factor: float, reserve_cost_per_mwh: Floats) -> "PriceRegimes":
        """At a unit's connection point, and net of the cost of being called, which is [raise or lower, block]."""
        reserve = np.stack([self.raise_per_mwh, self.lower_per_mwh]) - reserve_cost_per_mwh[:, :, None]
        raised, lowered = np.maximum(reserve, 0.0)
        net_per_mwh = self.energy_per_mwh * loss_factor - raised + lowered
        return replace(self, net_per_mwh=net_per_mwh, raise_per_mwh=raised, lower_per_mwh=lowered)


def net_price(prices_per_mwh: Floats) -> Floats:
    """From [energy, raise, lower] along the first axis."""
    return prices_per_mwh[0] - prices_per_mwh[1] + prices_per_mwh[2]


class UsualPrices(Record):
    """The range in which the net price mostly stays. Beyond it, a price says little about later ones."""

    low_per_mwh: float
    high_per_mwh: float
    tail_per_mwh: float
    mean_per_mwh: float
    move_per_mwh: float  # from one interval to the next, on average

    def damped(self, net_per_mwh: Floats) -> Floats:
        """Unchanged within the range, and growing as a logarithm beyond it."""
        within = np.minimum(np.maximum(net_per_mwh, self.low_per_mwh), self.high_per_mwh)
        return within + self.tail_per_mwh * np.arcsinh((net_per_mwh - within) / self.tail_per_mwh)

    def excess(self, net_per_mwh: Floats) -> Floats:
        """What damping takes off a price, as far as that price is a credible one."""
        credible = np.minimum(net_per_mwh, self.high_per_mwh + _CREDIBLE_PER_MWH)
        credible = np.maximum(credible, self.low_per_mwh - _CREDIBLE_PER_MWH)
        return credible - self.damped(credible)

    def recent(self, net_per_mwh: Floats) -> Floats:
        """The mean of each span of the latest prices, and then their mean move. NaN where none is known.

        The last axis holds the longest span.
        """
        damped = self.damped(net_per_mwh)
        parts = [*(damped[..., -span:] for span in RECENT_INTERVALS), np.abs(np.diff(damped))]
        with np.errstate(invalid="ignore"):
            return np.stack([np.nansum(part, -1) / (part == part).sum(-1) for part in parts], axis=-1)

    def revision(self, forecast_per_mwh: Floats, earlier_per_mwh: Floats) -> Floats:
        """How far the earlier forecasts lay above this one, as [..., block]. All are net prices by lead.

        `earlier_per_mwh` has one for each of EARLIER_INTERVALS along its first axis, and NaN for one not made.
        """
        intervals = forecast_per_mwh.shape[-1]
        lead = blocks_of(intervals).lead
        then = lead + np.array(EARLIER_INTERVALS)[:, None]
        said = [each[..., at] for each, at in zip(earlier_per_mwh, then.clip(max=intervals - 1), strict=True)]
        above = self.damped(np.stack(said, axis=-2)) - self.damped(forecast_per_mwh[..., None, lead])
        return np.where((then < intervals) & ~np.isnan(above), above, 0.0).mean(axis=-2)

    def signs(
        self, blocks: Blocks, forecast: Floats, daily: Floats, recent: Floats, revision: Floats
    ) -> Floats:
        """What may tell of a forecast's error, as [..., block, sign]. All prices are damped net prices."""
        now = forecast[..., :1]
        recent = np.where(np.isnan(recent), now, recent)
        latest, lately = recent[..., :1], recent[..., 1:2]
        signs = np.empty((*forecast.shape, 9))
        signs[..., 0] = self.spread_per_mwh
        signs[..., 1] = forecast - self.mean_per_mwh
        signs[..., 2] = forecast.mean(axis=-1, keepdims=True) - self.mean_per_mwh
        signs[..., 3] = forecast[..., blocks.before] + forecast[..., blocks.after] - 2 * forecast
        signs[..., 4] = daily - forecast
        signs[..., 5] = latest - now
        signs[..., 6] = latest - daily[..., :1]
        signs[..., 7] = lately - latest
        signs[..., 8] = revision
        return signs

    def size_signs(self, corrected: Floats, recent: Floats) -> Floats:
        """What may tell of the size of the error that is left, as [..., block, sign]."""
        signs = np.empty((*corrected.shape, 3))
        signs[..., 0] = np.where(np.isnan(recent[..., 2:]), self.move_per_mwh, recent[..., 2:])
        signs[..., 1] = np.maximum(corrected - self.mean_per_mwh, 0.0)
        signs[..., 2] = np.maximum(self.mean_per_mwh - corrected, 0.0)
        return signs

    @property
    def spread_per_mwh(self) -> float:
        """About one standard deviation, and never zero."""
        return max((self.high_per_mwh - self.low_per_mwh) / 4, 1.0)


def error_scale(blocks: Blocks, signs: Floats, size_weights: Floats) -> Floats:
    """How much wider than usual the errors are taken to be. The root draws a noisy estimate toward one."""
    weights = size_weights[blocks.error_set]
    return np.sqrt(np.clip(weights[:, 0] + (signs * weights[:, 1:]).sum(axis=-1), *_ERROR_SIZES))


class PriceModel(Record):
    """What past forecasts and their outcomes say of the next forecast."""

    usual: UsualPrices
    daily_per_mwh: Floats  # [interval of the day]: the mean damped net price
    weights: Floats  # [weight set, sign]
    excess_share: Floats  # [error set]: how much of a forecast's excess comes true
    size_weights: Floats  # [error set, a constant and then each sign of size]
    reserve_cap_per_mwh: Floats  # [raise or lower]: errors are measured from forecasts cut to this
    dear_per_mwh: float  # a corrected forecast above this has errors of its own
    errors_per_mwh: Floats  # [error set, cheap or dear, net or raise or lower, regime]
    transitions: Floats  # [after one interval or after a longer block, from, to]

    def regimes(
        self, forecast_per_mwh: Floats, recent_per_mwh: Floats, revision_per_mwh: Floats, interval_of_day: int
    ) -> PriceRegimes:
        """Around a forecast, given as [energy or raise or lower, interval]."""
        blocks = blocks_of(forecast_per_mwh.shape[1])
        forecast = forecast_per_mwh[:, blocks.lead]
        damped = self.usual.damped(net_price(forecast))
        daily = self.daily_per_mwh[(interval_of_day + blocks.lead) % INTERVALS_A_DAY]
        signs = self.usual.signs(blocks, damped, daily, recent_per_mwh, revision_per_mwh)
        corrected = damped + (signs * self.weights[blocks.weight_set]).sum(axis=-1)
        corrected += self.excess_share[blocks.error_set] * self.usual.excess(net_price(forecast))
        errors = self.errors_per_mwh[blocks.error_set, (corrected > self.dear_per_mwh).astype(np.int64)]
        scale = error_scale(blocks, self.usual.size_signs(corrected, recent_per_mwh), self.size_weights)
        reserve = np.minimum(forecast[1:].T, self.reserve_cap_per_mwh)[:, :, None] + errors[:, 1:]
        return PriceRegimes(
            edge_minutes=blocks.edges * INTERVAL_MINUTES,
            net_per_mwh=corrected[:, None] + scale[:, None] * errors[:, 0],
            raise_per_mwh=np.maximum(reserve[:, 0], 0.0),
            lower_per_mwh=np.maximum(reserve[:, 1], 0.0),
            first_chances=REGIME_CHANCES,
            transitions=self.transitions[is_long(blocks).astype(np.int64)],
        )


def is_long(blocks: Blocks) -> Flags:
    """Which blocks come after those of a single interval."""
    return blocks.edges[:-1] >= _SINGLE_BLOCKS
