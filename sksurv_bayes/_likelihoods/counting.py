"""The likelihood left when the baseline's jumps are integrated out.

With r = w exp(η) and risk-set sums S_j, it is exp(Σ_events w η) / Π_j (c + S_j)^(n_j). The
partial likelihood has c = 0 and n_j the events at time j; a gamma process adds its prior to
both. See methods/likelihoods.md#partial-likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksurv_bayes._baselines.step import StepBaseline
from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._jit import kernel
from sksurv_bayes._likelihoods.base import EtaView, ExactRiskSetTerm, Hessian, LevelForm, Point
from sksurv_bayes._likelihoods.binned_risk_sets import MANY_STRATA, BinnedRiskSets
from sksurv_bayes._likelihoods.jumps import condense_jumps
from sksurv_bayes._likelihoods.level_runs import LevelRuns
from sksurv_bayes._likelihoods.time_axis import TimeAxis
from sksurv_bayes._linalg import (
    DesignMatrix,
    sparse_gram,
    weighted_gram,
)
from sksurv_bayes._threads import alongside
from sksurv_bayes._typing import Floats, Ints


@dataclass(frozen=True)
class RiskState:
    """The sweep's results. Risks are divided by exp(shift), and `jumps` multiplied by it."""

    shift: Floats
    relative_risk: Floats  # exp(η), a row
    risk_sum: Floats  # c + S, a position
    jumps: Floats  # The baseline's expected jump, a position


class CountingLikelihood:
    """The partial likelihood, or with `counts` and `prior_rate` that of a gamma process."""

    n_baseline = 0
    baseline_sds: Floats = np.empty(0)
    baseline_max_abs: Floats = np.empty(0)
    is_poisson = True
    bins_a_stratum: int | None = None  # Of the fitted baseline, if not the usual number.

    def __init__(
        self,
        axis: TimeAxis,
        outcome: Outcome,
        weights: Floats,
        strata: Ints,
        *,
        counts: Floats | None = None,
        prior_rate: float = 0.0,
        constant: float = 0.0,
    ) -> None:
        self.axis, self.outcome, self.weights, self.strata = axis, outcome, weights, strata
        self.counts = axis.events if counts is None else counts
        # A gamma process has jumps of its own. But their bias would add up over strata.
        self.product_limit = not prior_rate or bool(strata[-1])
        self._event_weights = weights * outcome.event
        self.prior_rate, self._constant = prior_rate, constant
        self._prior_counts = self.counts - axis.events
        self._runs: LevelRuns | None = None
        self._weighted = bool((weights != 1).any())

    def evaluate(self, eta: Floats, baseline: Floats) -> Point:
        """Sweep the risk sets once for each column of `eta`, which is overwritten."""
        axis = self.axis
        shift = eta.max(axis=0)
        eta -= shift
        value = self._event_weights.dot(eta)
        relative_risk = np.exp(eta, out=eta)
        risk_sum = axis.risk_sets.sums(self.weights, relative_risk)
        if self.prior_rate:
            # Apart from the rest, since with great confidence it is a small share of a huge sum.
            value -= np.dot(
                self._prior_counts, np.log1p(risk_sum * (np.exp(shift) / self.prior_rate))
            )
            value += self._constant
            risk_sum += self.prior_rate * np.exp(-shift)
        jumps = np.zeros(risk_sum.shape)
        value -= axis.events.dot(np.log(axis.at_times(risk_sum)))
        _expected_jumps(axis.position, axis.n_tied, self.counts, risk_sum, jumps, value)
        expected_events = axis.risk_sets.exposure(jumps)  # μ
        expected_events *= relative_risk
        if self._weighted:
            expected_events *= self.weights[:, None]
        gradient = self._event_weights[:, None] - expected_events
        state = RiskState(shift, relative_risk, risk_sum, jumps)
        return Point(value, gradient, baseline, expected_events, state)

    def hessian(self, point: Point, matrix: DesignMatrix, form: LevelForm) -> Hessian:
        """Form [X, Z]ᵀ diag(μ) [X, Z] - MᵀM, where M has a row a position."""
        risk_sets, expected_events = self.axis.risk_sets, point.curvature[:, 0]
        risk = self.risk(point)
        own, following = self._efron_weights(point.state.risk_sum[:, 0])

        def means(sums: Floats) -> Floats:
            _weigh_positions(own, following, sums)
            return sums

        def by_level(means: Floats) -> Floats:
            _weigh_positions_transposed(own, following, means)
            return risk_sets.level_exposure(means, risk, matrix.levels)

        def through_risk_sets() -> tuple[Floats, Floats | float]:
            sums = risk_sets.sums(risk, matrix.stored, matrix.owners)
            dense_means = means(matrix.expand(sums, self._position_times))
            gram = weighted_gram(dense_means)
            return gram, by_level(dense_means) if matrix.n_levels else 0.0

        def within_rows() -> tuple[Floats, Floats]:
            if not matrix.n_levels:
                return matrix.gram(expected_events), np.empty((0, matrix.n_dense))
            cross = matrix.cross(matrix.levels, expected_events)
            return matrix.gram(expected_events), cross

        shared, rowwise = alongside(through_risk_sets, within_rows, matrix.stored.size)
        core, cross = rowwise[0] - shared[0], np.subtract(rowwise[1], shared[1], out=rowwise[1])
        del shared
        if form == "linked" and len(self.axis.stratum_starts) - 1 > MANY_STRATA:
            self._runs = self._runs or LevelRuns(risk_sets, matrix)
            exact = ExactRiskSetTerm(
                *self._runs.diagonals(risk, own, following),
                lambda levels: by_level(means(risk_sets.sums(risk, matrix.levels @ levels))),
            )
            return Hessian(core, cross, expected_events, exact_term=exact)
        if form != "dense":

            def exact_product(eta: Floats) -> Floats:
                risk_set_means = means(risk_sets.sums(risk, np.ascontiguousarray(eta)))
                _weigh_positions_transposed(own, following, risk_set_means)
                return risk[:, None] * risk_sets.exposure(risk_set_means)

            state = point.state
            low_rank = self._bins.at(risk, state.risk_sum[:, 0], state.jumps[:, 0], exact_product)
            return Hessian(core, cross, expected_events, risk_set_term=low_rank)
        if not matrix.n_levels:
            return Hessian(core, cross, expected_events)
        levels = sparse_gram(matrix.levels, expected_events)
        levels -= by_level(means(risk_sets.sparse_sums(risk, matrix.levels)))
        return Hessian(core, cross, expected_events, levels=levels)

    def information_of_columns(self, point: Point, columns: Floats) -> Floats:
        """Return the diagonal of the negative Hessian for some dense columns."""
        means = self.axis.risk_sets.sums(self.risk(point), columns)
        _weigh_positions(*self._efron_weights(point.state.risk_sum[:, 0]), means)
        return point.curvature[:, 0] @ columns**2 - (means**2).sum(axis=0)

    def baseline(self, view: EtaView) -> StepBaseline:
        """Describe the jumps that were integrated out."""
        return condense_jumps(self, view)

    def risk(self, point: Point) -> Floats:
        """Return r = w exp(η - shift) at a point of one column."""
        relative_risk = point.state.relative_risk[:, 0]
        return relative_risk * self.weights if self._weighted else relative_risk

    @cached_property
    def _position_times(self) -> Floats:
        return self.axis.position_times

    @cached_property
    def _bins(self) -> BinnedRiskSets:
        return BinnedRiskSets(self.axis, self.counts, self.weights)

    def _efron_weights(self, risk_sum: Floats) -> tuple[Floats, Floats]:
        """Row p of M is own[p] times the risk-set sum at p, plus following[p] times the next."""
        own, following = np.zeros(len(risk_sum)), np.zeros(len(risk_sum))
        axis = self.axis
        _factor_tied_terms(axis.position, axis.n_tied, self.counts, risk_sum, own, following)
        return own, following


@kernel
def _expected_jumps(
    positions: Ints, n_tied: Ints, counts: Floats, risk_sum: Floats, jumps: Floats, value: Floats
) -> None:
    """Fill `jumps`, and add to `value` what Efron's rule changes in Breslow's."""
    for time in range(len(counts)):
        position, tied = positions[time], n_tied[time]
        each = counts[time] / tied
        if tied == 1:
            for column in range(len(value)):
                jumps[position, column] = each / risk_sum[position, column]
            continue
        fraction = 1.0 / tied
        for column in range(len(value)):
            whole = risk_sum[position, column]
            survivors = risk_sum[position + 1, column] / whole
            with_deaths, without, product, logs = 0.0, 0.0, 1.0, 0.0
            for death in range(tied):
                gone = death * fraction
                share = 1.0 - gone + gone * survivors
                inverse = 1.0 / share
                with_deaths += (1.0 - gone) * inverse
                without += gone * inverse
                product *= share  # One log for many factors, taken before they underflow.
                if product < 1e-250:
                    logs += np.log(product)
                    product = 1.0
            jumps[position, column] = each * with_deaths / whole
            jumps[position + 1, column] = each * without / whole
            value[column] -= each * (logs + np.log(product))


@kernel
def _factor_tied_terms(
    positions: Ints, n_tied: Ints, counts: Floats, risk_sum: Floats, own: Floats, following: Floats
) -> None:
    """Factor each time's outer products. See methods/likelihoods.md#efrons-rule."""
    for time in range(len(counts)):
        position, tied = positions[time], n_tied[time]
        scale = np.sqrt(counts[time] / tied) / risk_sum[position]
        if tied == 1:
            own[position] = scale
            continue
        survivors = risk_sum[position + 1] / risk_sum[position]
        first, both, second = 0.0, 0.0, 0.0
        for death in range(tied):
            gone = death / tied
            inverse_square = 1.0 / (1.0 - gone + gone * survivors) ** 2
            first += (1.0 - gone) * (1.0 - gone) * inverse_square
            both += (1.0 - gone) * gone * inverse_square
            second += gone * gone * inverse_square
        own[position] = scale * np.sqrt(first)
        following[position] = scale * both / np.sqrt(first)
        own[position + 1] = scale * np.sqrt(second - both * both / first)


@kernel
def _weigh_positions(own: Floats, following: Floats, sums: Floats) -> None:
    for position in range(len(own)):
        weight, next_weight = own[position], following[position]
        for column in range(sums.shape[1]):
            sums[position, column] *= weight
        if next_weight != 0.0:
            for column in range(sums.shape[1]):
                sums[position, column] += next_weight * sums[position + 1, column]


@kernel
def _weigh_positions_transposed(own: Floats, following: Floats, means: Floats) -> None:
    for position in range(len(own) - 1, -1, -1):
        weight, next_weight = own[position], following[position]
        if next_weight != 0.0:
            for column in range(means.shape[1]):
                means[position + 1, column] += next_weight * means[position, column]
        for column in range(means.shape[1]):
            means[position, column] *= weight
