"""Concordance, validation, leave-one-out model comparison, and scorers for ``scoring=``."""

from sksurv_bayes.metrics._loo import compare, loo
from sksurv_bayes.metrics._net_benefit import net_benefit
from sksurv_bayes.metrics._ranking import concordance
from sksurv_bayes.metrics._scorers import (
    auc_scorer,
    brier_scorer,
    harrell_scorer,
    log_likelihood_scorer,
    uno_scorer,
)
from sksurv_bayes.metrics._validate import validate

__all__ = [
    "auc_scorer",
    "brier_scorer",
    "compare",
    "concordance",
    "harrell_scorer",
    "log_likelihood_scorer",
    "loo",
    "net_benefit",
    "uno_scorer",
    "validate",
]
