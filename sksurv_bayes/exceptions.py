"""The warnings and errors of this package, for use in filters and ``except`` clauses."""

from sklearn.exceptions import ConvergenceWarning as _SklearnConvergenceWarning

__all__ = ["ApproximationWarning", "ConvergenceWarning", "DataWarning"]


class ConvergenceWarning(_SklearnConvergenceWarning):
    """An optimiser or a sampler stopped short of its goal."""


class ApproximationWarning(UserWarning):
    """An approximation may be too coarse for these data."""


class DataWarning(UserWarning):
    """The input is usable, but may not say what was meant."""
