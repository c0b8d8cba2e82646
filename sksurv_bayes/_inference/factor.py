"""The posterior precision H = Hessian + Q, factorised as one dense matrix."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sksurv_bayes._jit import kernel
from sksurv_bayes._likelihoods.base import Hessian
from sksurv_bayes._likelihoods.matrix import DesignMatrix, parts_of
from sksurv_bayes._typing import Floats, Ints


class Factor(Protocol):
    """What inference needs of H. Σ is its inverse."""

    @property
    def log_determinant(self) -> float:
        """log|H|."""

    @property
    def core(self) -> "Cholesky":
        """The precision of the core, with everything else integrated out."""

    @property
    def damped(self) -> bool:
        """Whether H had to be stiffened to be positive definite."""

    @property
    def variances(self) -> Floats:
        """The diagonal of Σ."""

    def solve(self, values: Floats) -> Floats:
        """Return Σ values."""

    def spread(self, *, thorough: bool) -> tuple[Floats, Floats]:
        """Split Σ into the columns of a square root, and what they leave of each η's variance."""

    def level_row_variances(self) -> Floats:
        """Return the variance that the levels give to each row's η."""


class Cholesky:
    """A positive definite matrix with its factor. An indefinite one is stiffened until it is."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.damped = matrix, False
        if not len(matrix):
            self.lower = matrix
            return
        self.lower, failure = lapack.dpotrf(matrix.T, lower=True)
        damping = 1e-13
        while failure:
            if damping > 1e12:
                raise FloatingPointError("The Hessian is not finite.")
            stiffening = damping * (np.abs(matrix.diagonal()) + 1e-8)
            self.matrix, self.damped = matrix + np.diag(stiffening), True
            self.lower, failure = lapack.dpotrf(self.matrix.T, lower=True)
            damping *= 30 if damping < 1e-4 else 4

    @cached_property
    def log_determinant(self) -> float:
        """The log of the determinant."""
        return 2 * float(np.log(self.lower.diagonal()).sum())

    @cached_property
    def root(self) -> Floats:
        """R, with R Rᵀ the inverse."""
        return lapack.dtrtri(self.lower, lower=True)[0].T if len(self.lower) else self.lower

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of the inverse."""
        return np.einsum("ij,ij->i", self.root, self.root)

    def solve(self, values: Floats) -> Floats:
        """Multiply by the inverse."""
        return lapack.dpotrs(self.lower, values, 1)[0] if values.size else values.copy()


class DenseFactor:
    """The exact H, all of which is core."""

    def __init__(self, hessian: Hessian, precision: Floats, matrix: DesignMatrix) -> None:
        whole = hessian.as_dense()
        whole.ravel()[:: len(whole) + 1] += precision
        self.core, self._matrix = Cholesky(whole), matrix
        self.damped, self.solve = self.core.damped, self.core.solve

    @property
    def log_determinant(self) -> float:
        """log|H|."""
        return self.core.log_determinant

    @property
    def variances(self) -> Floats:
        """The diagonal of Σ."""
        return self.core.variances

    def spread(self, *, thorough: bool) -> tuple[Floats, Floats]:
        """Return a whole square root of Σ, which leaves nothing."""
        return self.core.root, np.zeros(self._matrix.n_rows)

    def level_row_variances(self) -> Floats:
        """Return the variance that the levels give to each row's η."""
        levels = self._matrix
        if levels.levels.nnz == levels.n_rows:
            return levels.squared_levels @ self.variances[-levels.n_levels :]
        root = self.core.root[-levels.n_levels :]
        return quadratic_forms(levels.levels, root @ root.T)


def quadratic_forms(rows: sparse.csr_array, matrix: Floats) -> Floats:
    """Return the diagonal of rows @ matrix @ rowsᵀ."""
    out = np.empty(rows.shape[0])
    _quadratic_forms(*parts_of(rows), np.ascontiguousarray(matrix), out)
    return out


@kernel
def _quadratic_forms(
    starts: Ints, columns: Ints, values: Floats, matrix: Floats, out: Floats
) -> None:
    for row in range(len(out)):
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        total = 0.0
        for left in range(first, last):
            source, inner = np.uint64(columns[left]), 0.0
            for right in range(first, left):
                inner += matrix[source, np.uint64(columns[right])] * values[right]
            total += values[left] * (2 * inner + matrix[source, source] * values[left])
        out[row] = total
