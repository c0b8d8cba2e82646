"""Priors for linear effects (``coef_prior``), sds (``sd_prior``) and levels (``level_prior``)."""

from sksurv_bayes._priors.densities import Exponential, Fixed, HalfCauchy, HalfNormal, Normal
from sksurv_bayes._priors.relations import LKJ, Covariance, Neighbours

__all__ = [
    "LKJ",
    "Covariance",
    "Exponential",
    "Fixed",
    "HalfCauchy",
    "HalfNormal",
    "Neighbours",
    "Normal",
]
