"""H for a grouping with many levels, factorised without a matrix of levels by levels.

With the risk sets' coupling written as extra unknowns (bins), the grouping's own block is
diagonal, or has one small block a level if there are slopes. Eliminating it leaves a dense
border: the bins, the smaller groupings' levels and the dense coefficients.
See "Many levels" in docs/methods.md.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from sksurv_bayes._inference.factor import Cholesky, quadratic_forms
from sksurv_bayes._inference.grouping import Grouping
from sksurv_bayes._likelihoods.base import Hessian
from sksurv_bayes._likelihoods.matrix import (
    scale_rows,
    sparse_cross,
    sparse_gram,
    weighted_gram,
)
from sksurv_bayes._threads import alongside
from sksurv_bayes._typing import Floats

# Probing is skipped when its effect on a mean, in posterior sds, is below about a fifth of this.
_NEGLIGIBLE = 0.03
_PROBED_VALUES = 300_000  # Rows times probes


class EliminatedFactor:
    """The border is ordered dense coefficients, other levels, bins; the first two are the core."""

    def __init__(self, hessian: Hessian, precision: Floats, grouping: Grouping) -> None:
        self._grouping, self._coupling = grouping, hessian.coupling
        self._n_events = float(hessian.curvature.sum())
        n_dense, n_others = grouping.n_dense, grouping.n_others
        self._n_core = n_core = n_dense + n_others
        blocks = grouping.blocks(hessian.curvature)
        terms = np.arange(grouping.n_terms)
        prior = precision[n_core:].reshape(grouping.n_terms, -1).T
        blocks[:, terms, terms] += prior
        self._remainders = np.zeros_like(blocks)
        if hessian.coupling is not None:
            self._remainders = grouping.blocks(hessian.coupling.remainder)
        # What the bins miss comes off the diagonal, as far as H is sure to stay positive definite.
        load = (self._remainders[:, terms, terms] / prior).sum(axis=1)
        self._untaken = 1 - 1 / np.maximum(2 * load, 1.0)
        blocks -= (1 - self._untaken)[:, None, None] * self._remainders
        if grouping.n_terms == 1:
            whitening = 1 / np.sqrt(blocks)
        else:
            whitening = np.linalg.inv(np.linalg.cholesky(blocks))
        self.level_roots = whitening.transpose(0, 2, 1)
        self._whiten = grouping.as_matrix(whitening)
        self._unwhiten = grouping.as_matrix(self.level_roots)

        rows, border = self._border(hessian, precision)
        self._sparse_link, self._dense_link = alongside(
            lambda: (self._whiten @ grouping.own_transposed) @ rows,
            lambda: self._whiten @ hessian.cross[n_others:],
            rows.nnz,
        )
        self._sparse_link_transposed = self._sparse_link.T
        ones = np.ones(len(self._dense_link))
        self._link_gram, by_dense = alongside(
            lambda: sparse_gram(self._sparse_link, ones),
            lambda: (
                sparse_cross(self._sparse_link, ones, self._dense_link),
                weighted_gram(self._dense_link),
            ),
            rows.nnz,
        )
        mixed, dense_gram = by_dense
        border[:n_dense, :n_dense] -= dense_gram
        border[n_dense:, :n_dense] -= mixed
        border[:n_dense, n_dense:] -= mixed.T
        border[n_dense:, n_dense:] -= self._link_gram
        # Reversed, the factor's last block is the core's own, with the bins integrated out.
        self._reversed = Cholesky(np.ascontiguousarray(border[::-1, ::-1]))
        if n_dense and self._coupling is not None and self._coupling.missed is not None:
            border[:n_dense, :n_dense] += self._missed_by_dense()
            self._reversed = Cholesky(np.ascontiguousarray(border[::-1, ::-1]))
        self.damped = self._reversed.damped
        self._blocks_log_determinant = -2 * float(np.log(whitening[:, terms, terms]).sum())

    def _border(self, hessian: Hessian, precision: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return each row's link to the other levels and the bins, and the border of H."""
        grouping, coupling, n_core = self._grouping, self._coupling, self._n_core
        n_dense, others = grouping.n_dense, grouping.others
        n_bins = 0 if coupling is None else len(coupling.precision)
        border = np.zeros((n_core + n_bins,) * 2)
        border[:n_dense, :n_dense] = hessian.core
        rows = scale_rows(others, hessian.curvature)
        if grouping.n_others:
            border[n_dense:n_core, :n_dense] = hessian.cross[: grouping.n_others]
            border[n_dense:n_core, n_dense:n_core] = sparse_gram(others, hessian.curvature)
        if coupling is not None:
            places = np.arange(n_dense, n_core)
            missed = coupling.remainder @ others.power(2) if grouping.n_others else 0.0
            self._taken_from_others = np.minimum(missed, precision[places] / 2)
            border[places, places] -= self._taken_from_others
            border[n_core:, n_core:] = coupling.precision
            border[n_core:, n_dense:n_core] = (others.T @ coupling.loadings).toarray().T
            both = [rows, coupling.loadings]
            rows = sparse.hstack(both, format="csr") if grouping.n_others else coupling.loadings
        border[:n_dense, n_dense:] = border[n_dense:, :n_dense].T
        border[n_dense:n_core, n_core:] = border[n_core:, n_dense:n_core].T
        border[np.arange(n_core), np.arange(n_core)] += precision[:n_core]
        return rows, border

    @cached_property
    def log_determinant(self) -> float:
        """log|H|. What coarse bins miss is estimated to second order, from fixed probes."""
        total = self._blocks_log_determinant + self._reversed.log_determinant
        if self._coupling is None:
            return total
        total -= self._coupling.log_determinant
        if self._coupling.missed is None:
            return total - float(self._excess.sum())
        signs, n_dense = np.random.default_rng(0), self._grouping.n_dense
        count = int(np.clip(2 * _PROBED_VALUES // len(self._grouping.codes), 8, 64))
        border = np.zeros((len(self._reversed.lower), count))
        rest = self._reversed.lower[: len(border) - n_dense, : len(border) - n_dense]
        flips = signs.choice([-1.0, 1.0], (len(rest), count))
        border[n_dense:] = linalg.solve_triangular(rest, flips, lower=True, trans="T")[::-1]
        probes = self._with_levels(border)[n_dense:]
        own = signs.choice([-1.0, 1.0], (len(self._dense_link), count))
        probes[self._grouping.n_others :] += self._unwhiten @ own
        errors = self._error_times(probes)
        return (
            total + float((probes * errors).sum() - 0.5 * np.trace(self._squared(errors))) / count
        )

    def _error_times(self, levels: Floats) -> Floats:
        """Multiply columns of levels by the exact H less this one."""
        grouping, coupling = self._grouping, self._coupling
        assert coupling is not None
        assert coupling.missed is not None
        others, own = levels[: grouping.n_others], levels[grouping.n_others :]
        missed = coupling.missed(grouping.others @ others + grouping.own @ own)
        taken = grouping.as_matrix((1 - self._untaken)[:, None, None] * self._remainders)
        return np.vstack(
            [
                self._taken_from_others[:, None] * others - grouping.others.T @ missed,
                taken @ own - grouping.own_transposed @ missed,
            ]
        )

    def _squared(self, levels: Floats) -> Floats:
        """Return levelsᵀ Σ levels, for the covariance Σ of the levels given the dense effects."""
        n_others, size = self._grouping.n_others, self._sparse_link.shape[1]
        whitened = self._whiten @ levels[n_others:]
        right = -(self._sparse_link_transposed @ whitened)
        right[:n_others] += levels[:n_others]
        border = linalg.solve_triangular(
            self._reversed.lower[:size, :size], right[::-1], lower=True
        )
        return whitened.T @ whitened + border.T @ border

    def _missed_by_dense(self) -> Floats:
        """Correct the dense effects' precision to second order in what the bins miss."""
        n_dense, lower = self._grouping.n_dense, self._reversed.lower
        size = len(lower) - n_dense
        rest = linalg.solve_triangular(
            lower[:size, :size], -lower[size:, :size].T, lower=True, trans="T"
        )
        responses = self._with_levels(np.vstack([np.eye(n_dense), rest[::-1, ::-1]]))[n_dense:]
        errors = self._error_times(responses)
        return responses.T @ errors - self._squared(errors)

    @property
    def error(self) -> float:
        """How far the third order of what the bins miss may move the sd, in its posterior sds."""
        return 4 * float(self._off_bins.mean()) ** 3 * self._grouping.n_groups**0.5

    @cached_property
    def _off_bins(self) -> Floats:
        """The share of each coefficient's precision that comes from outside the bins."""
        return np.einsum("gtt->tg", self._remainders).ravel() * self._own_variances

    @cached_property
    def dense_variances(self) -> Floats:
        """What each level's variance owes to the dense coefficients."""
        moves = self._respond(self._border_root[:, : self._grouping.n_dense])
        return np.einsum("ij,ij->i", moves, moves)

    @cached_property
    def core(self) -> Cholesky:
        """The precision of the core, with the grouping and the bins integrated out."""
        n_bins = len(self._reversed.lower) - self._n_core
        upper = np.ascontiguousarray(self._reversed.lower[n_bins:, n_bins:][::-1, ::-1])
        return Cholesky(upper @ upper.T)

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of Σ."""
        levels = self._own_variances * (1 + self._excess) + self._shared_variances
        levels += self.dense_variances
        return np.concatenate([self._reversed.variances[::-1][: self._n_core], levels])

    def solve(self, values: Floats) -> Floats:
        """Return Σ values."""
        n_dense, n_core = self._grouping.n_dense, self._n_core
        whitened = self._whiten @ values[n_core:]
        right = -np.concatenate(
            [self._dense_link.T @ whitened, self._sparse_link_transposed @ whitened]
        )
        right[:n_core] += values[:n_core]
        border = self._reversed.solve(right[::-1])[::-1]
        whitened -= self._dense_link @ border[:n_dense] + self._sparse_link @ border[n_dense:]
        return np.concatenate([border[:n_core], self._unwhiten @ whitened])

    def spread(self, *, thorough: bool) -> tuple[Floats, Floats]:
        """Return directions that hold the dense coefficients' variance, and the rows' remainder.

        A thorough split also probes how the levels move together, where that is not negligible:
        with few events, many strata or other groupings. The probes' signs are a fixed pattern.
        """
        grouping, root = self._grouping, self._border_root
        border = root[:, : grouping.n_dense]
        if not thorough or not (n_probes := self._n_probes()):
            return self._with_levels(border), self.level_row_variances()
        signs = np.random.default_rng(0)
        rest = root[:, grouping.n_dense :]
        if rest.shape[1] > 4 * n_probes:
            rest = rest @ signs.choice([-1.0, 1.0], (rest.shape[1], n_probes)) / np.sqrt(n_probes)
        own = self._unwhiten @ signs.choice([-1.0, 1.0], (len(self._dense_link), n_probes))
        own /= np.sqrt(n_probes)
        variances = self._own_row_variances - ((grouping.own @ own) ** 2).sum(axis=1)
        variances += grouping.own.power(2) @ (self._own_variances * self._excess)
        own = np.vstack([np.zeros((self._n_core, n_probes)), own])
        return np.hstack([self._with_levels(np.hstack([border, rest])), own]), variances

    def level_row_variances(self) -> Floats:
        """Return the variance that the levels give to each row's η, given the dense effects."""
        grouping = self._grouping
        if not grouping.n_others:
            return self._own_row_variances
        others = self._border_root[grouping.n_dense : self._n_core, grouping.n_dense :]
        return self._own_row_variances + quadratic_forms(grouping.others, others @ others.T)

    def loadings(self, n_modes: int) -> Floats:
        """Regress the grouping on the core, and on the strongest shared modes that remain.

        The modes are independent standard normals, such as the shift of all levels together
        that the baseline absorbs.
        """
        n_core, root = self._n_core, self._border_root
        bins = root[n_core:, n_core:]
        by_core = linalg.solve_triangular(root[:n_core, :n_core].T, root[:, :n_core].T).T
        others = self._grouping.n_others
        _, shapes = np.linalg.eigh(bins.T @ self._link_gram[others:, others:] @ bins)
        modes = root[:, n_core:] @ shapes[:, ::-1][:, :n_modes]
        return self._respond(np.hstack([by_core, modes]))

    @cached_property
    def _border_root(self) -> Floats:
        """A lower triangular square root of the border's covariance."""
        return np.ascontiguousarray(self._reversed.root[::-1, ::-1])

    @cached_property
    def _own_variances(self) -> Floats:
        return (self.level_roots**2).sum(axis=2).T.ravel()

    @cached_property
    def _excess(self) -> Floats:
        return self._off_bins * np.tile(self._untaken, self._grouping.n_terms)

    @cached_property
    def _shared_variances(self) -> Floats:
        """What each level's variance owes to the bins and the other levels."""
        rest = self._border_root[self._grouping.n_dense :, self._grouping.n_dense :]
        return quadratic_forms(self._unwhiten @ self._sparse_link, rest @ rest.T)

    @cached_property
    def _own_row_variances(self) -> Floats:
        grouping = self._grouping
        if grouping.n_terms == 1:
            return self._own_variances[grouping.codes] * grouping.multipliers[:, 0] ** 2
        roots = self.level_roots.take(grouping.codes, axis=0)
        return (np.einsum("it,itk->ik", grouping.multipliers, roots) ** 2).sum(axis=1)

    def _n_probes(self) -> int:
        grouping = self._grouping
        if self._coupling is None and not grouping.n_others:
            return 1  # The levels are independent, so any signs give the same answer.
        shared = self._shared_variances * self._own_variances**-0.5
        if shared.sum() + self._off_bins.sum() < _NEGLIGIBLE * np.sqrt(self._n_events):
            return 0
        return int(np.clip(_PROBED_VALUES // len(grouping.codes), 4, 128))

    def _with_levels(self, border: Floats) -> Floats:
        return np.vstack([border[: self._n_core], self._respond(border)])

    def _respond(self, border: Floats) -> Floats:
        """Return how the grouping's conditional mean moves with the border."""
        n_dense = self._grouping.n_dense
        pull = self._dense_link @ border[:n_dense] + self._sparse_link @ border[n_dense:]
        return -(self._unwhiten @ pull)
