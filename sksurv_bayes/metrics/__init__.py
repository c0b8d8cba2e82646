"""Concordance, leave-one-out model comparison, and scorers for ``scoring=``."""

from sksurv_bayes.metrics._loo import compare, loo
from sksurv_bayes.metrics._ranking import concordance

__all__ = ["compare", "concordance", "loo"]
