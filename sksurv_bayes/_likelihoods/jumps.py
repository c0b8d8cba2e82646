"""Condense the training rows' risk sets into a step baseline that needs none of them.

See methods/curves.md#a-baseline-that-jumps.
"""

from collections.abc import Callable

import numpy as np

from sksurv_bayes._baselines.step import MOST_JUMP_BINS, StepBaseline
from sksurv_bayes._likelihoods.base import EtaView, Point
from sksurv_bayes._likelihoods.time_axis import TimeAxis, cumulative_within, merge_times
from sksurv_bayes._typing import Floats

# Each bin keeps a slope for every coefficient, so a stratum gets fewer as strata multiply.
_BINS_IN_ALL, _FEWEST_BINS = 16_384, 24
# The second-order term is no guide past a variance of η of 2 within a risk set.
_LARGEST_VARIANCE = 2.0
_TINY = 1e-300


def condense_jumps(
    axis: TimeAxis,
    counts: Floats,
    weights: Floats,
    evaluate: Callable[[Floats], Point],
    view: EtaView,
) -> StepBaseline:
    """Bin the jumps, and expand the log of each bin's rise about the posterior's means."""
    typical = evaluate(view.typical_eta)
    jumps = np.maximum(axis.add_positions(typical.state.jumps[:, 0]), _TINY)
    jumps /= np.median(jumps)
    variances = jumps**2 / np.maximum(counts, _TINY) * (counts > 0) + _TINY
    starts = axis.stratum_starts
    n_strata = len(starts) - 1
    allowance = np.full(n_strata, np.clip(_BINS_IN_ALL // n_strata, _FEWEST_BINS, MOST_JUMP_BINS))
    # Within a bin the band is interpolated, so no bin may add much to the variance so far.
    measures = [
        np.log(cumulative_within(np.maximum(variances, variances[axis.events > 0].min()), starts)),
        cumulative_within(counts, starts),
    ]
    bin_starts = merge_times(starts, measures, allowance)
    bounds = np.append(bin_starts, len(jumps))
    rises = np.add.reduceat(jumps, bin_starts)
    shares = np.minimum(cumulative_within(jumps, bounds) / np.repeat(rises, np.diff(bounds)), 1.0)
    shapes = rises**2 / np.add.reduceat(variances, bin_starts)
    first_positions = axis.position[bin_starts]

    def log_rises(point: Point) -> Floats:
        totals = np.add.reduceat(point.state.jumps, first_positions, axis=0)
        return np.log(np.maximum(totals, _TINY)) - point.state.shift

    def risk_set_means(point: Point, values: Floats) -> Floats:
        """Average `values` over the risk sets, and then over each bin."""
        state = point.state
        sums = axis.risk_sets.sums(weights * state.relative_risk[:, 0], values)
        sums *= state.jumps / np.maximum(state.risk_sum, _TINY)
        totals = np.add.reduceat(state.jumps, first_positions, axis=0)
        return np.add.reduceat(sums, first_positions, axis=0) / np.maximum(totals, _TINY)

    slopes = -np.hstack(
        [np.empty((len(rises), 0)), *(risk_set_means(typical, d) for d in view.directions)]
    )
    log_jumps, corrections = [], []
    for expansion in view.expansions:
        point = evaluate(expansion.eta)
        intercepts = log_rises(point) - slopes @ expansion.core
        if expansion.eta_variances is not None:
            # The log of a risk sum is convex: on average it exceeds its value at the mean.
            within = risk_set_means(point, expansion.eta_variances[:, None])[:, 0]
            shared = ((slopes @ expansion.core_root) ** 2).sum(axis=1)
            corrections.append(0.5 * np.clip(within - shared, 0.0, _LARGEST_VARIANCE))
            intercepts -= corrections[-1][:, None]
        log_jumps.append(intercepts.T)
    jensen = np.array(corrections) if corrections else None
    return StepBaseline(
        axis.times, shares, starts, bin_starts, shapes, np.vstack(log_jumps), slopes, jensen
    )
