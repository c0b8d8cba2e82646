"""A fitted model beside rows whose outcomes are known: what residuals and scores start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sksurv_bayes._design.layout import Rows
from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._design.training import never_at_risk, time_order
from sksurv_bayes._estimators.fitted import Fitted, unwrap
from sksurv_bayes._hazards.rows import Hazards
from sksurv_bayes._likelihoods.counting import CountingLikelihood
from sksurv_bayes._posterior.draws import DrawSource
from sksurv_bayes._tables import read_weights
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

    def hazards(self, draws: DrawSource | None = None) -> Hazards:
        """Return the rows' hazards, by default under the posterior's own draws."""
        return self.fitted.fit.hazards(self.rows, draws)

    def take(self, rows: Ints | Bools) -> "Observed":
        """Return some rows, which must stay in order."""
        parts = self.rows.take(rows), self.outcome.take(rows), self.weights[rows]
        return Observed(self.fitted, *parts, self.positions[rows])

    def that_count(self) -> "Observed":
        """Drop the rows that a fit ignores: those with no weight or no time at risk."""
        counts = (self.weights > 0) & ~never_at_risk(self.outcome)
        return self if counts.all() else self.take(counts)

    def risk_set_likelihood(self) -> CountingLikelihood:
        """Return the likelihood of a model that has risk sets, on these rows."""
        outcome, estimator = self.outcome, self.fitted.estimator
        # A row with no weight must not count as one of Efron's tied deaths.
        upper = np.where(self.weights > 0, outcome.upper, np.inf)
        outcome = Outcome(outcome.lower, upper, outcome.entry, from_intervals=False)
        if not outcome.event.any():
            raise ValueError("y has no events, so there are no risk sets. Pass more rows.")
        likelihood = estimator._likelihood(outcome, self.weights, self.rows.strata)
        assert isinstance(likelihood, CountingLikelihood)
        return likelihood


def observe(model: Any, X: Any, y: Any, sample_weight: Any = None) -> Observed:
    """Check a table and its target against a fitted estimator, Pipeline or search."""
    fitted = unwrap(model)
    rows = fitted.rows(X)
    outcome = fitted.estimator._read_outcome(y, len(rows))
    weights, order = read_weights(sample_weight, len(rows)), time_order(outcome, rows.strata)
    return Observed(fitted, rows.take(order), outcome.take(order), weights[order], order)
