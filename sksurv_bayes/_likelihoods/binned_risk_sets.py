"""A low-rank stand-in for MᵀM, so that many levels need no matrix of levels by levels.

MᵀM is what remains of a Poisson model's Hessian once the log of each baseline jump is profiled
out. Letting neighbouring jumps move together leaves one unknown a bin. In terms of the change
of the cumulative hazard at the bins' ends, a row loads on just two unknowns, or four if it
enters late. See methods/many-levels.md#binned-risk-sets.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solveh_banded

from sksurv_bayes._likelihoods.base import LowRankRiskSetTerm
from sksurv_bayes._likelihoods.time_axis import TimeAxis, cumulative_within, merge_times
from sksurv_bayes._linalg import regular_rows
from sksurv_bayes._typing import Floats, Ints

# The bins are unknowns of a dense matrix, which costs their cube. With 64 it is free beside a
# sweep, and with 1,024 about as dear. Fewer than 8 a stratum miss too much of the risk sets.
_USUAL_BINS = 64
_BINS_A_STRATUM = 8
MOST_BINS = 1024
MANY_STRATA = 16  # Past these, bins are dear and coarse, and are done without where that can be.


class BinnedRiskSets:
    """Bins that are chosen once, from the risk sets alone, so the evidence stays smooth."""

    def __init__(self, axis: TimeAxis, counts: Floats, weights: Floats) -> None:
        risk_sets, starts = axis.risk_sets, axis.stratum_starts
        at_risk = axis.at_times(risk_sets.sums(weights, np.ones((len(weights), 1)))[:, 0])
        # Half the bins follow the events, and half go where the risk sets are small.
        hazard = axis.events / np.maximum(at_risk, 1e-300)
        measures = [cumulative_within(v, starts) for v in (axis.events, hazard)]
        allowance = _share_bins(np.bincount(axis.strata, axis.events, len(starts) - 1) * 1.0)
        bin_times = merge_times(starts, measures, np.maximum(allowance, 1))
        self._axis, self._counts = axis, counts
        self._coarse = np.count_nonzero(np.diff(starts)) * _BINS_A_STRATUM > _USUAL_BINS
        self._bin_times, self._bin_starts = bin_times, axis.position[bin_times]
        self._stratum_starts = axis.position[starts]
        strata = axis.strata[bin_times]
        self._continues = np.diff(strata, prepend=-1) == 0
        self._kept = (allowance[strata] > 0) & (np.add.reduceat(counts, bin_times) > 0)
        self._column = np.maximum(np.cumsum(self._kept) - 1, 0)
        self._bin_of = np.repeat(
            np.arange(len(bin_times)), np.diff(self._bin_starts, append=risk_sets.n_positions)
        )
        self._at_risk = risk_sets.first <= risk_sets.last
        self._last = np.where(self._at_risk, risk_sets.last, 0)
        self._late = self._at_risk & ~np.isin(risk_sets.first, self._stratum_starts)
        self._before = np.where(self._late, risk_sets.first - 1, 0)

    def at(
        self,
        risk: Floats,
        risk_sum: Floats,
        jumps: Floats,
        exact_product: Callable[[Floats], Floats],
    ) -> LowRankRiskSetTerm:
        """Form the term from the risks r, their sums and the baseline's expected jumps."""
        kept, bin_of = self._kept, self._bin_of
        bin_counts = np.maximum(np.add.reduceat(self._counts, self._bin_times), 1e-300)
        within = cumulative_within(jumps, np.append(self._bin_starts, len(jumps)))
        bin_jumps = np.maximum(np.add.reduceat(jumps, self._bin_starts), 1e-150)
        share = within / bin_jumps[bin_of]

        ends = [(self._last, risk * self._at_risk)]
        if self._late.any():
            ends.append((self._before, -risk * self._late))
        previous = np.maximum(bin_of - 1, 0)
        columns = np.column_stack([self._column[bin_of], self._column[previous]]).astype(np.int32)
        values = np.column_stack([share, (1 - share) * self._continues[bin_of]])
        values *= kept[bin_of, None]
        loadings = regular_rows(
            np.hstack([columns.take(end, axis=0) for end, _ in ends]),
            np.hstack([values.take(end, axis=0) * signed[:, None] for end, signed in ends]),
            int(kept.sum()),
        )

        rise_precision = (bin_counts / bin_jumps**2)[kept]
        link = (rise_precision * self._continues[kept])[1:]
        precision = (
            np.diag(rise_precision + np.append(link, 0.0)) - np.diag(link, 1) - np.diag(link, -1)
        )

        variance = kept * bin_jumps**2 / bin_counts
        exact = self._axis.risk_sets.exposure(self._jump_variances(risk_sum, jumps)[:, None])[:, 0]
        residual = risk**2 * np.maximum(exact - self._binned_variance(share, variance), 0.0)
        bands = np.array([precision.diagonal(), -np.append(link, 0.0)])

        def residual_times(eta: Floats) -> Floats:
            return exact_product(eta) - loadings @ solveh_banded(
                bands, loadings.T @ eta, lower=True
            )

        log_determinant = float(np.log(rise_precision).sum())
        return LowRankRiskSetTerm(
            loadings, precision, log_determinant, residual, residual_times if self._coarse else None
        )

    def _jump_variances(self, risk_sum: Floats, jumps: Floats) -> Floats:
        whole = np.repeat(self._axis.at_times(risk_sum), np.diff(self._axis.position))
        return jumps / whole

    def _binned_variance(self, share: Floats, variance: Floats) -> Floats:
        """Return the variance of each row's exposure when each bin moves as one."""
        starts = np.append(np.flatnonzero(~self._continues), len(variance))
        bin_of, own = self._bin_of, variance[self._bin_of]
        earlier = (cumulative_within(variance, starts) - variance)[bin_of]
        squared = earlier + share**2 * own
        total = squared[self._last]
        if self._late.any():
            before, last = self._before, self._last
            overlap = np.where(bin_of[before] == bin_of[last], share[last], 1.0)
            covariance = earlier[before] + share[before] * overlap * own[before]
            total += self._late * (squared[before] - 2 * covariance)
        return total


def _share_bins(events: Floats) -> Ints:
    """Share the bins between strata by their events. Past the limit, the smallest get none."""
    active = int(np.count_nonzero(events))
    if active >= MOST_BINS:
        allowance = np.zeros(len(events), dtype=np.int64)
        allowance[np.argsort(-events, kind="stable")[:MOST_BINS]] = 1
        return allowance
    spare = min(max(_USUAL_BINS, _BINS_A_STRATUM * active), MOST_BINS) - active
    return (events > 0) + (spare * events / events.sum()).astype(np.int64)
