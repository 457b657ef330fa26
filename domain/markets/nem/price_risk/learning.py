"""Fitting the price model to past forecasts and the prices that followed them."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from domain.core.records import Flags, Floats, Ints
from domain.markets.nem.price_risk.price_model import (
    EARLIER_INTERVALS,
    INTERVALS_A_DAY,
    REGIME_CHANCES,
    REGIME_EDGES,
    SAMPLE_INTERVALS,
    Blocks,
    PriceModel,
    UsualPrices,
    blocks_of,
    error_scale,
    is_long,
    net_price,
)

_FEWEST_FORECASTS = INTERVALS_A_DAY // 2 // SAMPLE_INTERVALS

_USUAL_QUANTILES = (0.05, 0.95)
_TAIL_SHARE = 1.0  # of the mean distance from the median
_SMOOTHING_INTERVALS = 6
# What each estimate is drawn toward, and by the weight of how many observations:
_FLAT_DAYS = 0.5  # the daily shape toward the mean price
_RIDGE_FORECASTS = 3.0  # the correction toward none
_EXCESS_SHARE, _EXCESS_PER_MWH = 0.5, 500.0  # the share that comes true toward a half, by one such excess
_POOLED_ERRORS = 150  # a group's errors toward those of a wider group
_INDEPENDENT_MOVES = 300  # the moves out of each regime toward those that do not depend on it
_BALANCING_ROUNDS = 50


def learn_price_model(
    actual_per_mwh: Floats, made_at: Ints, forecasts_per_mwh: Floats, latest_per_mwh: Floats
) -> PriceModel | None:
    """None unless about half a day of forecasts can be compared with prices.

    `actual_per_mwh` is [energy or raise or lower, interval] over whole days, with NaN in gaps. The forecasts
    are [the same, forecast, lead], each made to bid the interval `made_at`. `latest_per_mwh` is [forecast,
    interval]: the net prices just before it, with NaN for those that had not arrived.
    """
    blocks, actual = blocks_of(forecasts_per_mwh.shape[2]), net_price(actual_per_mwh)
    if (~np.isnan(actual[made_at])).sum() < _FEWEST_FORECASTS:
        return None
    ahead = made_at[:, None] + blocks.lead
    target = np.minimum(ahead, len(actual) - 1)
    seen = (ahead < len(actual)) & ~np.isnan(actual[target])

    usual, forecasts = _usual_prices(actual), forecasts_per_mwh[:, :, blocks.lead]
    damped, damped_forecast = usual.damped(actual), usual.damped(net_price(forecasts))
    daily, of_other_days = _daily_shapes(damped, usual.mean_per_mwh)
    recent, revision = usual.recent(latest_per_mwh), _revisions(usual, made_at, net_price(forecasts_per_mwh))
    signs = usual.signs(blocks, damped_forecast, of_other_days[target], recent, revision)
    weights = _weights(blocks, signs, damped[target] - damped_forecast, seen, usual.spread_per_mwh)

    corrected = damped_forecast + (signs * weights[blocks.weight_set]).sum(axis=-1)
    excess = usual.excess(net_price(forecasts))
    credible = (damped + usual.excess(actual))[target]
    excess_share = _excess_shares(blocks, excess, credible - corrected, seen)
    corrected += excess_share[blocks.error_set] * excess
    size_signs = usual.size_signs(corrected, recent)
    size_weights = _size_weights(blocks, size_signs, np.abs(credible - corrected), seen, usual.spread_per_mwh)
    scale = error_scale(blocks, size_signs, size_weights)
    reserve_cap = np.nanquantile(actual_per_mwh[1:], _USUAL_QUANTILES[1], axis=1)
    reserve_errors = actual_per_mwh[1:, target] - np.minimum(forecasts[1:], reserve_cap[:, None, None])
    errors = np.concatenate([[(actual[target] - corrected) / scale], reserve_errors])
    dear_per_mwh = float(np.median(corrected[seen]))
    regime_errors, regime = _regimes(blocks, errors, seen, corrected > dear_per_mwh)
    long = is_long(blocks)
    return PriceModel(
        usual=usual,
        daily_per_mwh=daily,
        weights=weights,
        excess_share=excess_share,
        size_weights=size_weights,
        reserve_cap_per_mwh=reserve_cap,
        dear_per_mwh=dear_per_mwh,
        errors_per_mwh=regime_errors,
        transitions=np.array([_transitions(blocks, regime, seen, into) for into in (~long, long)]),
    )


def _usual_prices(net_per_mwh: Floats) -> UsualPrices:
    low, high = np.nanquantile(net_per_mwh, _USUAL_QUANTILES)
    within = net_per_mwh[~np.isnan(net_per_mwh)].clip(low, high)
    tail = max(_TAIL_SHARE * np.abs(within - np.median(within)).mean(), 1.0)
    return UsualPrices(
        low_per_mwh=low,
        high_per_mwh=high,
        tail_per_mwh=tail,
        mean_per_mwh=within.mean(),
        move_per_mwh=np.abs(np.diff(within)).mean(),
    )


def _revisions(usual: UsualPrices, made_at: Ints, forecasts_per_mwh: Floats) -> Floats:
    wanted = made_at - np.array(EARLIER_INTERVALS)[:, None]
    found = np.searchsorted(made_at, wanted)
    earlier = np.where((made_at[found] == wanted)[..., None], forecasts_per_mwh[found], np.nan)
    return usual.revision(forecasts_per_mwh, earlier)


def _daily_shapes(damped: Floats, mean_per_mwh: float) -> tuple[Floats, Floats]:
    """The mean by time of day; and for each interval, that of the other days, so that no price explains itself."""
    days = damped.reshape(-1, INTERVALS_A_DAY) - mean_per_mwh
    sums, counts = gaussian_filter1d(
        [np.nan_to_num(days), 1.0 - np.isnan(days)], _SMOOTHING_INTERVALS, mode="wrap"
    )
    total, count = sums.sum(axis=0), counts.sum(axis=0) + _FLAT_DAYS
    return mean_per_mwh + total / count, mean_per_mwh + ((total - sums) / (count - counts)).ravel()


def _weights(blocks: Blocks, signs: Floats, errors: Floats, seen: Flags, spread_per_mwh: float) -> Floats:
    """A ridge regression for each set of leads."""
    sets = blocks.weight_set == np.arange(blocks.weight_set[-1] + 1)[:, None]
    return np.array([_ridge(signs[seen & own], errors[seen & own], own, spread_per_mwh) for own in sets])


def _size_weights(blocks: Blocks, signs: Floats, sizes: Floats, seen: Flags, spread_per_mwh: float) -> Floats:
    """The same for the size of an error, as a multiple of its mean."""
    weights = np.zeros((blocks.error_set[-1] + 1, 1 + signs.shape[-1]))
    for number in range(len(weights)):
        own = blocks.error_set == number
        x, y = signs[seen & own], sizes[seen & own]
        weights[number, 0] = 1.0
        if y.any():
            weights[number, 1:] = _ridge(x - x.mean(axis=0), y / y.mean() - 1, own, spread_per_mwh)
            weights[number, 0] -= (weights[number, 1:] * x.mean(axis=0)).sum()
    return weights


def _ridge(x: Floats, y: Floats, in_blocks: Flags, spread_per_mwh: float) -> Floats:
    """Its sums avoid BLAS, whose rounding depends on its threads."""
    ridge = _RIDGE_FORECASTS * max(in_blocks.sum(), 1) * spread_per_mwh**2 * np.eye(x.shape[1])
    return np.linalg.solve(np.einsum("ni,nj->ij", x, x) + ridge, np.einsum("ni,n->i", x, y))


def _excess_shares(blocks: Blocks, excess: Floats, errors: Floats, seen: Flags) -> Floats:
    """Damping alone would ignore a forecast of dear hours after a calm fortnight."""
    prior = _EXCESS_PER_MWH**2 * np.bincount(blocks.error_set)
    came_true, foreseen = (
        np.bincount(blocks.error_set, np.where(seen, excess * each, 0.0).sum(axis=0))
        for each in (errors, excess)
    )
    return np.clip((came_true + prior * _EXCESS_SHARE) / (foreseen + prior), 0.0, 1.0)


def _regimes(blocks: Blocks, errors: Floats, seen: Flags, is_dear: Flags) -> tuple[Floats, Ints]:
    """Each regime's mean errors, and the regime that each past error fell in."""
    regime, of_all = np.zeros(seen.shape, np.int64), _means_by_rank(errors[:, seen])[0]
    means = np.empty((blocks.error_set[-1] + 1, 2, *of_all.shape))
    for number in range(len(means)):
        own = seen & (blocks.error_set == number)
        of_lead = _means_by_rank(errors[:, own])[0] if own.any() else of_all
        for dear in range(2):
            group, means[number, dear] = own & (is_dear == dear), of_lead
            if count := group.sum():
                of_group, regime[group] = _means_by_rank(errors[:, group])
                means[number, dear] += (of_group - of_lead) * count / (count + _POOLED_ERRORS)
    return means, regime


def _means_by_rank(errors: Floats) -> tuple[Floats, Ints]:
    """Means, unlike quantiles, keep the whole weight of a rare spike."""
    order, count = np.argsort(errors[0], kind="stable"), errors.shape[1]
    totals = [
        np.interp(REGIME_EDGES * count, np.arange(count + 1), np.append(0.0, row[order].cumsum()))
        for row in errors
    ]
    regime = np.empty(count, np.int64)
    regime[order] = np.searchsorted(REGIME_EDGES[1:-1], (np.arange(count) + 0.5) / count)
    return np.diff(totals) / (REGIME_CHANCES * count), regime


def _transitions(blocks: Blocks, regime: Ints, seen: Flags, into: Flags) -> Floats:
    """The chances of each move into some blocks, balanced so that every regime keeps its share."""
    count, counted = len(REGIME_CHANCES), seen[:, :-1] & seen[:, 1:] & into[1:]
    moves = np.bincount((regime[:, :-1] * count + regime[:, 1:])[counted], minlength=count**2)
    # Successive forecasts overlap, and see the same move again.
    repeats = max(np.diff(blocks.edges)[into].max(initial=1), 1)
    joint = moves.reshape(count, count) / repeats + _INDEPENDENT_MOVES * REGIME_CHANCES
    for _ in range(_BALANCING_ROUNDS):
        joint *= REGIME_CHANCES / joint.sum(axis=0)
        joint *= (REGIME_CHANCES / joint.sum(axis=1))[:, None]
    return joint / REGIME_CHANCES[:, None]
