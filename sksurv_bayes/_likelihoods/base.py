"""What inference asks of a likelihood.

A likelihood is a function of each row's log hazard η and of the baseline's own parameters, of
which the partial likelihood has none. Coefficients are ordered baseline, dense, levels.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from sksurv_bayes._baselines.base import Baseline
from sksurv_bayes._likelihoods.matrix import DesignMatrix
from sksurv_bayes._typing import Floats


class SeparateRows(Protocol):
    """Independent rows at one baseline and several columns of η."""

    def values(self) -> Floats:
        """Return each row's log likelihood."""

    def mean_gradient(self, weights: Floats) -> tuple[Floats, Floats]:
        """Average each row's gradients by η and by the baseline over the columns."""


@dataclass(frozen=True)
class Point:
    """The log likelihood and its gradients. Each array has a column a set of coefficients.

    `curvature` is the second derivative of each row's own negative log likelihood in η, with
    the baseline held fixed. `state` is whatever the likelihood keeps for its Hessian. `rows` is
    there when some row's likelihood in η is not a Poisson count's.
    """

    value: Floats
    eta_gradient: Floats
    baseline_gradient: Floats
    curvature: Floats
    state: Any
    rows: SeparateRows | None = None


@dataclass(frozen=True)
class RowCoupling:
    """How risk sets tie rows together, in low rank.

    The negative Hessian in η is close to diag(curvature - remainder) - loadings precision⁻¹
    loadingsᵀ. Where the bins are coarse, `missed` multiplies columns of η by the exact coupling
    less the binned one, of which `remainder` is the diagonal.
    """

    loadings: sparse.csr_array
    precision: Floats
    log_determinant: float  # Of the precision.
    remainder: Floats
    missed: Callable[[Floats], Floats] | None


@dataclass(frozen=True)
class Hessian:
    """The negative Hessian in blocks.

    `core` covers the baseline and the dense columns, and `cross` has a row a level against
    those. The levels' own block is exact in `levels`, or else is left to be formed from
    `curvature` and, if risk sets couple the rows, from `coupling`.
    """

    core: Floats
    cross: Floats
    curvature: Floats
    levels: Floats | None = None
    coupling: RowCoupling | None = None

    def as_dense(self) -> Floats:
        """Join the blocks, in a new array."""
        if self.levels is None:
            return self.core.copy()
        split = len(self.core)
        whole = np.empty((split + len(self.levels),) * 2)
        whole[:split, :split], whole[split:, split:] = self.core, self.levels
        whole[split:, :split], whole[:split, split:] = self.cross, self.cross.T
        return whole


@dataclass(frozen=True)
class Centre:
    """Columns of coefficients about which a baseline may be expanded, with their η.

    If the posterior is spread about a single one, `row_variances` is the variance of η there,
    and `core_factor` a square root of the covariance of the coefficients.
    """

    eta: Floats
    core: Floats
    row_variances: Floats | None = None
    core_factor: Floats | None = None


@dataclass(frozen=True)
class PosteriorView:
    """What a likelihood may read of the posterior to describe its baseline.

    `directions` yields, a block of columns at a time, the change of η with each coefficient.
    Both iterables are lazy, and cost nothing unless they are read.
    """

    typical_eta: Floats
    directions: Iterable[Floats]
    centres: Iterable[Centre]


class Likelihood(Protocol):
    """A model's log likelihood on its training rows.

    Of the baseline's `n_baseline` parameters the first have the prior sds `baseline_sds`, and
    the others share one unknown sd. `baseline_reach` is the most that a unit of each moves a log
    hazard.
    """

    n_baseline: int
    baseline_sds: Floats
    baseline_reach: Floats

    def evaluate(self, eta: Floats, baseline: Floats) -> Point:
        """Evaluate at each column of `eta` and `baseline`. `eta` may be overwritten."""

    def hessian(self, point: Point, matrix: DesignMatrix, *, many_levels: bool) -> Hessian:
        """Differentiate twice at a point of one column."""

    def baseline(self, view: PosteriorView) -> Baseline:
        """Describe the baseline hazard's posterior, without the training rows."""
