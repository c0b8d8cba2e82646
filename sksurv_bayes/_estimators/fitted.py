"""Find our estimator inside a Pipeline, a search or a wrapper, and feed it raw tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sksurv_bayes._design.encoding import Encoding
from sksurv_bayes._design.layout import Rows
from sksurv_bayes._estimators.base import BayesianPH
from sksurv_bayes._estimators.competing import CompetingRisks
from sksurv_bayes._estimators.fit import Fit
from sksurv_bayes._hazards.rows import Hazards
from sksurv_bayes._posterior.joint import JointPosterior
from sksurv_bayes._transformers.base import TermTransformer


@dataclass(frozen=True)
class Fitted:
    """A fitted estimator with the steps that come before it."""

    steps: tuple[Any, ...]
    estimator: BayesianPH

    @property
    def fit(self) -> Fit:
        """What fitting left behind."""
        return self.estimator._fit

    @property
    def encoding(self) -> Encoding:
        """The estimator's recipe for tables."""
        return self.fit.encoding

    @property
    def posterior(self) -> JointPosterior:
        """The estimator's posterior."""
        return self.fit.posterior

    @property
    def has_risk_sets(self) -> bool:
        """Whether the likelihood is made of risk sets, and so gives a new time no density."""
        return self.estimator._risk_set_ties() is not None

    @property
    def ties(self) -> str:
        """The likelihood's rule for ties, or Efron's if it needs none."""
        return self.estimator._risk_set_ties() or "efron"

    def likelihood_name(self, *, tied: bool) -> str:
        """Say what the likelihood is a density of, on rows that have `tied` events or not."""
        return self.estimator._likelihood_name(tied=tied)

    def rows(self, X: Any) -> Rows:
        """Take a raw table through every step, to arrays."""
        return self.estimator._rows(apply_steps(self.steps, X))

    def hazards(self, X: Any) -> Hazards:
        """Return the hazards of a raw table's rows."""
        return self.fit.hazards(self.rows(X))

    def is_additive_in(self, column: str) -> bool:
        """Tell whether setting a raw column is sure to move every row's log hazard alike."""
        ours = all(isinstance(step, TermTransformer) for step in self.steps)
        return ours and self.encoding.is_additive_in(column)


def unwrap(model: Any) -> Fitted:
    """Open a fitted estimator, Pipeline or search."""
    steps, final = split_model(model)
    if isinstance(final, CompetingRisks):
        raise TypeError(
            "This function takes the model of one cause, such as model.estimators_[cause]. "
            "For all causes together, use cumulative_incidence or survival_curves."
        )
    if not isinstance(final, BayesianPH):
        raise TypeError(
            "model must be an estimator of sksurv_bayes, or a Pipeline or search that ends in "
            f"one; got {type(final).__name__}."
        )
    final._check_fitted()
    return Fitted(steps, final)


def unwrap_causes(model: Any) -> dict[Any, Fitted]:
    """Open a model's hazards by cause. A model of one kind of event has the one cause None."""
    steps, final = split_model(model)
    if not isinstance(final, CompetingRisks):
        return {None: unwrap(model)}
    check_is_fitted(final)
    opened = {cause: unwrap(inner) for cause, inner in final.estimators_.items()}
    return {cause: Fitted(steps + one.steps, one.estimator) for cause, one in opened.items()}


def hazards_by_cause(model: Any, X: Any) -> list[Hazards]:
    """Return each cause's hazards. The posteriors are independent, though their seeds agree."""
    first, *others = (cause.hazards(X) for cause in unwrap_causes(model).values())
    return [first, *(other.shuffled(seed) for seed, other in enumerate(others, 1))]


def split_model(model: Any) -> tuple[tuple[Any, ...], Any]:
    """Return the transformers in order, and what they feed."""
    steps: list[Any] = []
    while True:
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif isinstance(model, Pipeline):
            steps += [step for _, step in model.steps[:-1] if step not in (None, "passthrough")]
            model = model.steps[-1][1]
        elif hasattr(model, "refit"):
            check_is_fitted(model)
            if not hasattr(model, "best_estimator_"):
                raise ValueError("The search kept no model. Fit it with refit=True.")
            model = model.best_estimator_
        elif type(model).__module__ == "sksurv.metrics":
            check_is_fitted(model, "estimator_")
            model = model.estimator_
        else:
            return tuple(steps), model


def apply_steps(steps: tuple[Any, ...], X: Any) -> Any:
    """Transform a raw table."""
    for step in steps:
        X = step.transform(X)
    return X


def index_of(X: Any) -> pd.Index | None:
    """Return the row labels that a result with a row for each of X's should keep."""
    return X.index if isinstance(X, pd.DataFrame) else None
