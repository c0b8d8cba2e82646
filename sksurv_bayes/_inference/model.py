"""A likelihood, a design matrix and Gaussian priors, joined in one vector of coefficients W."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksurv_bayes._likelihoods.base import Hessian, Likelihood, Point
from sksurv_bayes._likelihoods.matrix import DesignMatrix
from sksurv_bayes._typing import Bools, Floats, Ints
from sksurv_bayes.priors import Exponential, Fixed, HalfCauchy, HalfNormal

SdDensity = Exponential | HalfNormal | HalfCauchy
SdPrior = SdDensity | Fixed


@dataclass(frozen=True)
class Block:
    """Coefficients that share an sd. The search for it begins at `first_guess`."""

    name: str
    span: slice
    prior: SdPrior
    first_guess: float


@dataclass(frozen=True)
class Position:
    """Coefficients, with the log likelihood and its gradient there."""

    coefficients: Floats
    point: Point
    gradient: Floats

    @property
    def value(self) -> float:
        """The log likelihood."""
        return float(self.point.value[0])


@dataclass(frozen=True)
class LatentModel:
    """W holds the baseline's parameters, the dense effects and the frailty levels, in order.

    Outside `blocks`, W has the prior `prior_mean` and `fixed_precision`. The last `n_eliminated`
    blocks belong to one grouping with so many levels that they are eliminated level by level;
    the rest of W is the core. `reach` is the largest absolute value in each dense column.
    """

    likelihood: Likelihood
    matrix: DesignMatrix
    offset: Floats
    prior_mean: Floats
    fixed_precision: Floats
    blocks: tuple[Block, ...]
    n_eliminated: int
    n_events: float
    reach: Floats

    @property
    def size(self) -> int:
        """The length of W."""
        return len(self.prior_mean)

    @property
    def first_level(self) -> int:
        """Where in W the frailty levels start."""
        return self.likelihood.n_baseline + self.matrix.n_dense

    @property
    def n_core(self) -> int:
        """The number of coefficients whose Hessian is a dense matrix."""
        return self.blocks[-self.n_eliminated].span.start if self.n_eliminated else self.size

    @cached_property
    def learned(self) -> Ints:
        """The blocks whose sd is unknown."""
        return np.flatnonzero([not isinstance(block.prior, Fixed) for block in self.blocks])

    @cached_property
    def is_frailty(self) -> Bools:
        """Whether each block consists of levels."""
        return np.array([block.span.start >= self.first_level for block in self.blocks], bool)

    def first_log_sds(self) -> Floats:
        """Return the log of each block's fixed sd, or of a first guess at it."""
        return np.log(
            [b.prior.value if isinstance(b.prior, Fixed) else b.first_guess for b in self.blocks]
        )

    def precision(self, log_sds: Floats) -> Floats:
        """Return the diagonal of the prior precision Q."""
        precision = self.fixed_precision.copy()
        for block, value in zip(self.blocks, np.exp(-2 * log_sds), strict=True):
            precision[block.span] = value
        return precision

    def change_of_eta(self, directions: Floats) -> Floats:
        """Return how η changes along each column of `directions`."""
        return self.matrix.times(directions[self.likelihood.n_baseline :])

    def eta(self, coefficients: Floats) -> Floats:
        """Return the log hazard of each row, for each column of `coefficients`."""
        eta = self.change_of_eta(coefficients)
        if self._has_offset:
            eta += self.offset[:, None]
        return eta

    def evaluate(self, eta: Floats, coefficients: Floats) -> Point:
        """Evaluate the likelihood, overwriting `eta`. What overflows has a value of -inf."""
        with np.errstate(all="ignore"):
            point = self.likelihood.evaluate(eta, coefficients[: self.likelihood.n_baseline])
        point.value[~np.isfinite(point.value)] = -np.inf
        return point

    def pull_back(self, by_eta: Floats, by_baseline: Floats) -> Floats:
        """Turn derivatives by η and by the baseline's parameters into derivatives by W."""
        by_effect = self.matrix.transposed_times(by_eta)
        return np.concatenate([by_baseline, by_effect]) if len(by_baseline) else by_effect

    def position(self, coefficients: Floats) -> Position:
        """Evaluate the log likelihood and its gradient at one vector. They may not be finite."""
        column = coefficients[:, None]
        with np.errstate(all="ignore"):
            point = self.likelihood.evaluate(self.eta(column), column[: self.likelihood.n_baseline])
            gradient = self.pull_back(point.eta_gradient[:, 0], point.baseline_gradient[:, 0])
        return Position(coefficients, point, gradient)

    def hessian(self, position: Position) -> Hessian:
        """Return the likelihood's negative Hessian."""
        return self.likelihood.hessian(
            position.point, self.matrix, many_levels=self.n_eliminated > 0
        )

    @cached_property
    def _has_offset(self) -> bool:
        return bool(self.offset.any())
