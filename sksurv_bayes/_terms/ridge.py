"""Standardised variables that share one learned amount of shrinkage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sksurv_bayes._terms.base import TermBlock
from sksurv_bayes._terms.basis import Basis
from sksurv_bayes._typing import Floats

# An sd below this share of the mean is rounding error, which must not be magnified.
_CONSTANT = 16 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Standardiser:
    """The `Basis` of a ridge block. A constant variable has factor 0."""

    name: str
    means: Floats
    factors: Floats

    @property
    def kind(self) -> str:
        return "ridge"

    @property
    def scales(self) -> Floats:
        return np.sign(self.factors)

    def term_name(self, names: Sequence[str]) -> str:
        return self.name

    def blocks(self, names: Sequence[str]) -> tuple[TermBlock, ...]:
        return (TermBlock(self.name, "basis", tuple(names)),)

    def evaluate(self, values: Floats) -> Floats:
        columns = np.subtract(values, self.means[:, None], order="C")
        columns *= self.factors[:, None]
        return columns


def fit_ridge(names: Sequence[str], values: Floats, *, name: str = "ridge") -> tuple[Basis, Floats]:
    """Standardise the variables over the rows."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"name must be a string that is not empty; got {name!r}.")
    means = values.mean(axis=1)
    columns = np.subtract(values, means[:, None], order="C")
    # The second term takes out the rounding error of the means.
    variances = (
        np.einsum("ij,ij->i", columns, columns) / values.shape[1] - columns.mean(axis=1) ** 2
    )
    sds = np.sqrt(np.maximum(variances, 0))
    varies = (sds > _CONSTANT * np.abs(means)) & (np.ptp(columns, axis=1) > 0)
    factors = np.divide(1, sds, out=np.zeros_like(sds), where=varies)
    columns *= factors[:, None]
    return Standardiser(name, means, factors), columns
