"""A symmetric matrix that is mostly its diagonal, as a prior's precision is."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sksurv_bayes._typing import Floats


@dataclass(slots=True)
class Precision:
    """Q, or a derivative or a difference of it. `off_diagonal` holds both triangles."""

    diagonal: Floats
    off_diagonal: sparse.coo_array | None = None

    @classmethod
    def from_matrix(cls, matrix: sparse.sparray) -> "Precision":
        """Split a sparse matrix."""
        rest = sparse.coo_array(sparse.triu(matrix, 1) + sparse.tril(matrix, -1))
        return cls(matrix.diagonal(), rest if rest.nnz else None)

    def times(self, values: Floats) -> Floats:
        """Multiply a vector, or the columns of a matrix."""
        product = (values.T * self.diagonal).T
        if self.off_diagonal is not None:
            product += self.off_diagonal @ values
        return product

    def solve(self, values: Floats) -> Floats:
        """Divide a vector, or the columns of a matrix."""
        if self.off_diagonal is None:
            return (values.T / self.diagonal).T
        whole = sparse.csc_array(self.off_diagonal + sparse.diags_array(self.diagonal))
        return splu(whole).solve(values)

    def add_to(self, matrix: Floats) -> None:
        """Add it to the top left corner of a dense matrix, in place."""
        width = matrix.shape[1]
        matrix.flat[: len(self.diagonal) * (width + 1) : width + 1] += self.diagonal
        if (rest := self.off_diagonal) is not None:
            np.add.at(matrix, (rest.row, rest.col), rest.data)

    def minus(self, other: "Precision") -> "Precision":
        """Subtract the same prior's precision at other hyperparameters."""
        diagonal = self.diagonal - other.diagonal
        if self.off_diagonal is None or other.off_diagonal is None:
            assert self.off_diagonal is other.off_diagonal
            return Precision(diagonal)
        return Precision(diagonal, sparse.coo_array(self.off_diagonal - other.off_diagonal))

    def within(self, span: slice) -> "Precision":
        """Return some rows and the same columns."""
        if self.off_diagonal is None:
            return Precision(self.diagonal[span])
        return Precision(self.diagonal[span], self.off_diagonal.tocsr()[span, span].tocoo())
