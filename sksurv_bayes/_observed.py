"""A fitted model beside rows whose outcomes are known: what residuals and scores start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sksurv_bayes._baselines.base import BaselineInputs, Curves
from sksurv_bayes._design.layout import Rows
from sksurv_bayes._design.outcome import Outcome, read_weights
from sksurv_bayes._design.standardise import column_moments
from sksurv_bayes._design.training import TrainingData, time_order
from sksurv_bayes._fitted import Fitted, unwrap
from sksurv_bayes._likelihoods.counting import CountingLikelihood
from sksurv_bayes._likelihoods.partial import partial_likelihood
from sksurv_bayes._posterior.posterior import Posterior
from sksurv_bayes._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Observed:
    """Rows in the order of `time_order`. `positions` says where each was in the table."""

    fitted: Fitted
    rows: Rows
    outcome: Outcome
    weights: Floats
    positions: Ints

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def has_step_baseline(self) -> bool:
        """Whether the model's likelihood is made of risk sets."""
        return self.fitted.posterior._state.baseline.is_step

    def take(self, rows: Ints | Bools) -> "Observed":
        """Return some rows, which must stay in order."""
        parts = self.rows.take(rows), self.outcome.take(rows), self.weights[rows]
        return Observed(self.fitted, *parts, self.positions[rows])

    def that_count(self) -> "Observed":
        """Drop the rows that a fit ignores: those with no weight or no time at risk."""
        counts, outcome = self.weights > 0, self.outcome
        if outcome.entry is not None:
            counts &= outcome.event | (outcome.entry < outcome.lower)
        return self if counts.all() else self.take(counts)

    def risk_set_likelihood(self) -> CountingLikelihood:
        """Return the model's own likelihood if it has risk sets, and else Efron's partial one."""
        outcome, estimator = self.outcome, self.fitted.estimator
        # A row with no weight must not count as one of Efron's tied deaths.
        upper = np.where(self.weights > 0, outcome.upper, np.inf)
        outcome = Outcome(outcome.lower, upper, outcome.entry, from_intervals=False)
        if not outcome.event.any():
            raise ValueError("y has no events, so there are no risk sets. Pass more rows.")
        if not self.has_step_baseline:
            return partial_likelihood(outcome, self.weights, self.rows.strata, ties="efron")
        moments = column_moments(self.rows.dense, self.weights)
        data = TrainingData(estimator._encoding, self.rows, outcome, self.weights, moments)
        likelihood = estimator._likelihood(data)
        assert isinstance(likelihood, CountingLikelihood)
        return likelihood


def observe(model: Any, X: Any, y: Any, sample_weight: Any = None) -> Observed:
    """Check a table and its target against a fitted estimator, Pipeline or search."""
    fitted = unwrap(model)
    rows = fitted.rows(X)
    outcome = fitted.estimator._read_outcome(y, len(rows))
    weights, order = read_weights(sample_weight, len(rows)), time_order(outcome, rows.strata)
    return Observed(fitted, rows.take(order), outcome.take(order), weights[order], order)


class PosteriorMean:
    """The posterior mean of the coefficients, posing as a single draw."""

    n_draws = 1

    def __init__(self, posterior: Posterior) -> None:
        state = posterior._state
        self._moments, self._baseline = posterior._moments, state.baseline
        self.sds = {name: np.sqrt([state.mean_square(name)]) for name in state.marginals}

    def log_hazard(self, rows: Rows) -> Floats:
        """Return each row's log hazard, relative to the baseline of `curves`."""
        moments = self._moments
        average = moments.average_row @ moments.core_mean + moments.average_intercept
        return moments.mean(rows)[:, None] + average

    def curves(self, stratum: int) -> Curves:
        """Return a stratum's smooth baseline."""
        core, anchor = self._moments.core_mean[:, None], np.zeros(1, dtype=np.int64)
        return self._baseline.draw(
            stratum, BaselineInputs(core, anchor, lambda n: np.zeros((n, 1)))
        )


def accumulated_hazards(curves: Curves, outcome: Outcome) -> tuple[Floats, Floats]:
    """Return the baseline that each row is known to have survived, and that across its interval.

    The second is 0 for exact and right-censored times.
    """
    survived = curves.cumulative_hazard(outcome.lower)
    across = np.zeros_like(survived)
    if (spans := outcome.event & (outcome.upper > outcome.lower)).any():
        rise = curves.cumulative_hazard(outcome.upper[spans]) - survived[spans]
        across[spans] = np.maximum(rise, 1e-300)
    if outcome.entry is not None:
        survived = np.maximum(survived - curves.cumulative_hazard(outcome.entry), 0.0)
    return survived, across
