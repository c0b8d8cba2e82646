"""Priors for linear effects (``coef_prior``) and for the sds of terms (``sd_prior``)."""

from sksurv_bayes._priors.densities import Exponential, Fixed, HalfCauchy, HalfNormal, Normal

__all__ = ["Exponential", "Fixed", "HalfCauchy", "HalfNormal", "Normal"]
