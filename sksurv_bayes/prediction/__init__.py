"""Predictions with credible intervals, from a fitted estimator, Pipeline or search."""

from sksurv_bayes.prediction._curves import baseline_hazard, survival_curves
from sksurv_bayes.prediction._risk import risk_scores

__all__ = ["baseline_hazard", "risk_scores", "survival_curves"]
