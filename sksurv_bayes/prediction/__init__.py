"""Predictions with credible intervals, from a fitted estimator, Pipeline or search."""

from sksurv_bayes.prediction._baseline import baseline_hazard
from sksurv_bayes.prediction._curves import survival_curves
from sksurv_bayes.prediction._events import expected_events
from sksurv_bayes.prediction._incidence import cumulative_incidence
from sksurv_bayes.prediction._path import survival_along_path
from sksurv_bayes.prediction._quantile import survival_quantile
from sksurv_bayes.prediction._restricted_mean import restricted_mean
from sksurv_bayes.prediction._risk import risk_scores

__all__ = [
    "baseline_hazard",
    "cumulative_incidence",
    "expected_events",
    "restricted_mean",
    "risk_scores",
    "survival_along_path",
    "survival_curves",
    "survival_quantile",
]
