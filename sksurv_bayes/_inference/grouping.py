"""The grouping with the most levels, which is eliminated level by level."""

import numpy as np
from scipy import sparse

from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._likelihoods.matrix import (
    regular_rows,
)
from sksurv_bayes._typing import Floats


class Grouping:
    """The design's level columns, split into the eliminated grouping and the others."""

    def __init__(self, model: LatentModel) -> None:
        self.n_terms, self.n_dense = model.n_eliminated, model.first_level
        self.n_others = model.n_core - model.first_level
        self.n_groups = (model.size - model.n_core) // self.n_terms
        columns, multipliers = model.matrix.level_columns, model.matrix.multipliers
        split = columns.shape[1] - self.n_terms
        self.codes = columns[:, split] - self.n_others
        self.multipliers = np.ascontiguousarray(multipliers[:, split:])
        self.others = regular_rows(columns[:, :split], multipliers[:, :split], self.n_others)
        own = columns[:, split:] - self.n_others
        self.own = regular_rows(own, self.multipliers, self.n_terms * self.n_groups)
        self.own_transposed = self.own.T.tocsr()

    def blocks(self, weights: Floats) -> Floats:
        """Return each level's sum of weights * z zᵀ, shaped (level, term, term)."""
        blocks = np.empty((self.n_groups, self.n_terms, self.n_terms))
        for left in range(self.n_terms):
            for right in range(left + 1):
                products = weights * self.multipliers[:, left] * self.multipliers[:, right]
                totals = np.bincount(self.codes, products, self.n_groups)
                blocks[:, left, right] = blocks[:, right, left] = totals
        return blocks

    def as_matrix(self, blocks: Floats) -> sparse.csr_array:
        """Turn blocks into a sparse matrix on the coefficients, which go term by term."""
        places = np.arange(self.n_terms * self.n_groups).reshape(self.n_terms, -1).T
        values = blocks.transpose(1, 0, 2).reshape(-1, self.n_terms)
        return regular_rows(np.tile(places, (self.n_terms, 1)), values, places.size)
