"""The counting-process likelihood with independent gamma increments, integrated out."""

import numpy as np
from scipy.special import gammaln

from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._likelihoods.counting import CountingLikelihood
from sksurv_bayes._likelihoods.time_axis import build_time_axis
from sksurv_bayes._typing import Floats, Ints


def gamma_process_likelihood(
    outcome: Outcome, weights: Floats, strata: Ints, *, confidence: float, rate: float
) -> CountingLikelihood:
    """Give the jump at each observed time the prior Gamma(c r Δt, c), Δt the time since the last."""
    axis = build_time_axis(outcome, strata, weights, efron=False, every_time=True)
    elapsed = np.diff(axis.times, prepend=0.0)
    first = axis.stratum_starts[:-1]
    elapsed[first] = axis.times[first]
    # Where nobody is at risk there is no jump, so curves mean what they do in the Cox model.
    watched = axis.risk_sets.sums(weights, np.ones((len(weights), 1)))[:, 0] > 0
    prior_counts = confidence * rate * elapsed * watched
    counts = axis.events + prior_counts
    proper = prior_counts[prior_counts > 0]
    constant = (
        gammaln(counts[counts > 0]).sum() + (proper * np.log(confidence) - gammaln(proper)).sum()
    )
    return CountingLikelihood(
        axis,
        weights,
        weights * outcome.event,
        counts=counts,
        prior_rate=confidence,
        constant=float(constant),
    )
