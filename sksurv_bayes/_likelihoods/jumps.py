"""Condense the training rows' risk sets into a step baseline that needs none of them.

See methods/curves.md#a-baseline-that-jumps.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sksurv_bayes._baselines.step import MOST_JUMP_BINS, StepBaseline
from sksurv_bayes._likelihoods.base import EtaView, Point
from sksurv_bayes._likelihoods.product_limit import ProductLimit, risk_profile
from sksurv_bayes._likelihoods.time_axis import cumulative_within, merge_times
from sksurv_bayes._typing import Floats, Ints

if TYPE_CHECKING:
    from sksurv_bayes._likelihoods.counting import CountingLikelihood

# Each bin keeps a slope for every coefficient, so a stratum gets fewer as strata multiply.
_BINS_IN_ALL, _FEWEST_BINS = 16_384, 24
# The second-order term is no guide past a variance of η of 2 within a risk set.
_LARGEST_VARIANCE = 2.0
_TINY = 1e-300


def condense_jumps(likelihood: "CountingLikelihood", view: EtaView) -> StepBaseline:
    """Bin the jumps, and expand the log of each bin's rise about the posterior's means."""
    axis = likelihood.axis

    def evaluate(eta: Floats) -> Point:
        return likelihood.evaluate(eta, np.empty((0, eta.shape[1])))

    typical = evaluate(view.typical_eta)
    product_limit = _product_limit(likelihood)
    plain, jumps, variances = _jump_moments(likelihood, product_limit, typical)
    bin_starts = _choose_bins(likelihood, variances)
    bounds, first_positions = np.append(bin_starts, len(jumps)), axis.position[bin_starts]
    rises = np.add.reduceat(jumps, bin_starts)
    shares = np.minimum(cumulative_within(jumps, bounds) / np.repeat(rises, np.diff(bounds)), 1.0)
    shapes = rises**2 / np.add.reduceat(variances, bin_starts)
    excess = rises / np.add.reduceat(plain, bin_starts)

    def log_rises(point: Point) -> Floats:
        if len(point.value) > 1:
            return _exact_log_rises(likelihood, product_limit, point, bin_starts)
        totals = np.add.reduceat(point.state.jumps, first_positions, axis=0) * excess[:, None]
        return np.log(np.maximum(totals, _TINY)) - point.state.shift

    slopes: Floats = np.empty((len(rises), 0))
    if view.is_linearised:
        slopes = -_slopes(likelihood, typical, view, first_positions)
    log_jumps, corrections = [], []
    for expansion in view.expansions:
        point = evaluate(expansion.eta)
        intercepts = log_rises(point) - slopes @ expansion.core
        if expansion.eta_variances is not None and expansion.core_root is not None:
            # The log of a risk sum is convex: on average it exceeds its value at the mean.
            sums = axis.risk_sets.sums(likelihood.risk(point), expansion.eta_variances[:, None])
            within = _bin_means(point, sums, first_positions)[:, 0]
            shared = ((slopes @ expansion.core_root) ** 2).sum(axis=1)
            corrections.append(0.5 * np.clip(within - shared, 0.0, _LARGEST_VARIANCE))
            intercepts -= corrections[-1][:, None]
        log_jumps.append(intercepts.T)

    scale = float(np.exp(-typical.state.shift[0]))
    profile = risk_profile(
        likelihood.outcome,
        likelihood.strata,
        likelihood.risk(typical),
        likelihood.prior_rate * scale,
        np.exp(log_rises(typical)[:, 0]),
        np.add.reduceat(axis.events, bin_starts),
    )
    return StepBaseline(
        times=axis.times,
        shares=shares,
        stratum_starts=axis.stratum_starts,
        bin_starts=bin_starts,
        shapes=shapes,
        log_jumps=np.vstack(log_jumps),
        slopes=slopes,
        jensen_correction=np.array(corrections) if corrections else None,
        excess=None if product_limit is None else excess,
        profile=replace(profile, next_jumps=profile.next_jumps * scale),
    )


def log_rises_at(likelihood: "CountingLikelihood", eta: Floats, bin_starts: Ints) -> Floats:
    """Return the log of each bin's mean rise, at each column of `eta`."""
    point = likelihood.evaluate(eta, np.empty((0, eta.shape[1])))
    return _exact_log_rises(likelihood, _product_limit(likelihood), point, bin_starts)


def _slopes(likelihood: "CountingLikelihood", point: Point, view: EtaView, firsts: Ints) -> Floats:
    """Return how each bin's mean η moves with each column of the posterior's core."""
    axis, matrix, risk = likelihood.axis, view.matrix, likelihood.risk(point)
    sums = axis.risk_sets.sums(risk, matrix.stored, matrix.owners)
    of_dense = _bin_means(point, matrix.expand(sums, axis.position_times), firsts)
    if not matrix.n_levels:
        return of_dense
    terms = [
        (risk * own, codes)
        for own, codes in zip(matrix.multipliers.T, matrix.level_columns.T, strict=True)
    ]

    def of_levels(changes: Floats) -> Floats:
        first, *others = (axis.risk_sets.sums(own, changes, codes) for own, codes in terms)
        return _bin_means(point, sum(others, first), firsts)

    slopes = np.hstack(list(map(of_levels, view.level_changes)))
    slopes[:, : matrix.n_dense] += of_dense
    return slopes


def _bin_means(point: Point, sums: Floats, firsts: Ints) -> Floats:
    """Turn sums over the risk sets into their means, and average those over each bin."""
    state = point.state
    sums *= state.jumps / np.maximum(state.risk_sum, _TINY)
    totals = np.add.reduceat(state.jumps, firsts, axis=0)
    return np.add.reduceat(sums, firsts, axis=0) / np.maximum(totals, _TINY)


def _product_limit(likelihood: "CountingLikelihood") -> ProductLimit | None:
    if not likelihood.product_limit:
        return None
    return ProductLimit(likelihood.axis, likelihood.outcome, likelihood.weights, likelihood.counts)


def _exact_log_rises(
    likelihood: "CountingLikelihood",
    product_limit: ProductLimit | None,
    point: Point,
    bin_starts: Ints,
) -> Floats:
    state = point.state
    jumps = likelihood.axis.add_positions(state.jumps)
    if product_limit is not None:
        means = product_limit.means(state.relative_risk, state.risk_sum)
        jumps = np.where(means > 0, means, jumps)
    return np.log(np.maximum(np.add.reduceat(jumps, bin_starts, axis=0), _TINY)) - state.shift


def _jump_moments(
    likelihood: "CountingLikelihood", product_limit: ProductLimit | None, point: Point
) -> tuple[Floats, Floats, Floats]:
    """Return Breslow's jumps, and the means and variances of the curves' own, in one unit."""
    axis, counts = likelihood.axis, likelihood.counts
    plain = np.maximum(axis.add_positions(point.state.jumps[:, 0]), _TINY)
    unit = np.median(plain)
    jumps = plain = plain / unit
    variances = plain**2 / np.maximum(counts, _TINY) * (counts > 0)
    if product_limit is not None:
        sums = point.state.relative_risk * unit, point.state.risk_sum * unit
        found = product_limit.means(*sums)[:, 0], product_limit.variances(*sums)[:, 0]
        usable = (found[0] > 0) & (found[1] > 0) & np.isfinite(found[1])
        jumps, variances = np.where(usable, found, (plain, variances))
    return plain, jumps, variances + _TINY


def _choose_bins(likelihood: "CountingLikelihood", variances: Floats) -> Ints:
    axis, starts = likelihood.axis, likelihood.axis.stratum_starts
    n_strata = len(starts) - 1
    allowance = likelihood.bins_a_stratum or np.clip(
        _BINS_IN_ALL // n_strata, _FEWEST_BINS, MOST_JUMP_BINS
    )
    # Within a bin the band is interpolated, so no bin may add much to the variance so far.
    measures = [
        np.log(cumulative_within(np.maximum(variances, variances[axis.events > 0].min()), starts)),
        cumulative_within(likelihood.counts, starts),
    ]
    return merge_times(starts, measures, np.full(n_strata, allowance))
