"""Terms: the transformers, and the column-name rule that joins them to the estimators."""

from sksurv_bayes._terms.bspline import BSplineBasis
from sksurv_bayes._terms.frailty import FrailtyEncoder
from sksurv_bayes._terms.ridge import RidgeBlock
from sksurv_bayes._terms.spatial import SpatialBasis

__all__ = ["BSplineBasis", "FrailtyEncoder", "RidgeBlock", "SpatialBasis"]
