"""Cox's partial likelihood."""

from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._likelihoods.counting import CountingLikelihood
from sksurv_bayes._likelihoods.time_axis import TieRule, build_time_axis
from sksurv_bayes._typing import Floats, Ints


def partial_likelihood(
    outcome: Outcome, weights: Floats, strata: Ints, *, ties: str, frequencies: bool = False
) -> CountingLikelihood:
    """Set it up on rows in the order of `time_order`, with Efron's or Breslow's rule for ties."""
    axis = build_time_axis(outcome, strata, weights, TieRule(ties == "efron", frequencies))
    return CountingLikelihood(axis, outcome, weights, strata)
