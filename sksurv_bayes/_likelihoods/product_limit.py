"""Jumps whose mean survival curve is Kaplan-Meier's. See methods/curves.md#the-product-limit."""

import numpy as np
from scipy import sparse
from scipy.special import digamma, polygamma

from sksurv_bayes._baselines.step import RiskProfile
from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._likelihoods.time_axis import TimeAxis, cumulative_within
from sksurv_bayes._typing import Bools, Floats, Ints

# From so many survivors on, the digamma function is a logarithm to 2 parts in 100,000.
_MANY = 50
# A profile keeps the size of the risk set to within this factor.
_PROFILE_STEP = 1.25
_TINY = 1e-300


class ProductLimit:
    """The jumps at each time, which are 0 if it has no event. Arrays have a column an η."""

    def __init__(self, axis: TimeAxis, outcome: Outcome, weights: Floats, counts: Floats) -> None:
        leaves = outcome.event if outcome.competing is None else outcome.event | outcome.competing
        rows = np.flatnonzero(leaves & (axis.risk_sets.first <= axis.risk_sets.last))
        own = axis.time_of(axis.risk_sets.last[rows])
        tied = axis.times[own] == outcome.lower[rows]
        rows, own = rows[tied], own[tied]
        self._axis = axis
        self._dying = sparse.coo_array((weights[rows], (own, rows)), (len(counts), len(weights)))
        self._deaths = np.maximum(np.bincount(own, weights[rows], len(counts)), _TINY)[:, None]
        self._share = (counts * (axis.events > 0))[:, None] / self._deaths  # This cause's.

    def means(self, relative_risk: Floats, risk_sum: Floats) -> Floats:
        """Return the jumps' means."""
        each, survivors, deaths, few = self._in_subjects(relative_risk, risk_sum)
        means = np.log1p(deaths / (np.maximum(survivors, _MANY) - 0.5))
        means[few] = digamma(survivors[few] + deaths[few]) - digamma(survivors[few])
        return self._share * means / each

    def variances(self, relative_risk: Floats, risk_sum: Floats) -> Floats:
        """Return their variances."""
        each, survivors, deaths, few = self._in_subjects(relative_risk, risk_sum)
        middle = np.maximum(survivors, _MANY) - 0.5
        variances = deaths / middle / (middle + deaths)
        variances[few] = polygamma(1, survivors[few]) - polygamma(1, survivors[few] + deaths[few])
        return self._share * variances / each / each

    def _in_subjects(self, risk: Floats, risk_sum: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        """Count the survivors in units of the mean risk of those who die."""
        dying = np.maximum((self._dying @ risk).reshape(len(self._deaths), -1), _TINY)
        each = dying / self._deaths
        # The last to die would make an infinite jump. One survivor is shared out among the strata.
        least = 1 / len(self._axis.stratum_starts)
        survivors = np.clip((self._axis.at_times(risk_sum) - dying) / each, least, 1e150)
        return each, survivors, np.broadcast_to(self._deaths, each.shape), survivors < _MANY


def risk_profile(
    outcome: Outcome, strata: Ints, risk: Floats, prior_rate: float, rises: Floats, events: Floats
) -> RiskProfile:
    """Describe how each stratum's risk set shrinks. Rows come by stratum and falling time."""
    times, n_strata = outcome.lower, int(strata[-1]) + 1
    ends = np.flatnonzero(np.append((times[1:] != times[:-1]) | (strata[1:] != strata[:-1]), True))
    own = strata[ends].astype(np.int64)
    first = np.searchsorted(own, np.arange(n_strata + 1))  # A stratum starts from its last time.
    runs = np.append(0, ends[:-1] + 1)
    sizes = sums = cumulative_within(np.add.reduceat(risk, runs), first)
    if outcome.entry is not None:
        sizes = sums - _not_yet_entered(outcome.entry, strata, risk, times[ends], own)
    # Taking the largest size so far ignores a thin beginning, as under delayed entry.
    log_sizes = np.log(np.maximum(sizes, 1e-12 * sums) + prior_rate + _TINY)
    steps = np.floor((log_sizes - log_sizes[first[:-1]][own]) / np.log(_PROFILE_STEP) + 1e-6)
    steps = np.maximum.accumulate(np.maximum(steps, 0) + own * 1e4)
    kept = np.flatnonzero(np.diff(steps, prepend=-1))
    kept = kept[np.lexsort((-kept, own[kept]))]
    alive = ~outcome.event if outcome.competing is None else ~(outcome.event | outcome.competing)
    return RiskProfile(
        times=times[ends[kept]],
        starts=np.searchsorted(own[kept], np.arange(n_strata + 1)),
        next_jumps=np.exp(-log_sizes[kept]),
        rises=rises,
        events=events,
        ends_alive=np.logical_or.reduceat(alive, runs)[first[:-1]],
    )


def _not_yet_entered(entry: Floats, strata: Ints, risk: Floats, times: Floats, own: Ints) -> Floats:
    """Sum the risks that enter at or after each of `times`, which fall within each stratum."""
    runs = np.flatnonzero(np.append(True, (entry[1:] != entry[:-1]) | (strata[1:] != strata[:-1])))
    entry, strata, risk = entry[runs], strata[runs], np.add.reduceat(risk, runs)
    clock, ticks = np.unique(np.append(times, entry), return_inverse=True)
    keys = np.append(own, strata) * len(clock) + (len(clock) - 1 - ticks)
    first = np.searchsorted(keys[: len(times)], keys[len(times) :])
    inside = np.append(own, -1)[first] == strata
    entering = np.bincount(first[inside], risk[inside], len(times)).astype(float)
    return cumulative_within(entering, np.searchsorted(own, np.arange(own[-1] + 2)))
