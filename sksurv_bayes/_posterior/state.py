"""All that a fitted model knows of its posterior, as plain data."""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._baselines.base import Baseline
from sksurv_bayes._design.layout import Layout, Term
from sksurv_bayes._inference.result import Mixture
from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._typing import Floats
from sksurv_bayes.priors import Exponential, Fixed, HalfCauchy, HalfNormal


@dataclass(frozen=True)
class PosteriorState:
    """The mixture's core starts with `n_baseline` parameters, and goes on with the effects.

    `marginals` and `sd_priors` are by term, in the order of the mixture's `log_sds`.
    `level_shares` is the average training row's value in each frailty level's column.
    """

    layout: Layout
    n_baseline: int
    mixture: Mixture
    marginals: dict[str, Marginal | None]
    sd_priors: dict[str, Exponential | HalfNormal | HalfCauchy | Fixed]
    baseline: Baseline
    level_shares: Floats
    seed: int

    @property
    def eliminated(self) -> tuple[Term, ...]:
        """The terms that are described given the core, and are not part of it."""
        return () if self.mixture.levels is None else self.layout.largest_grouping

    @property
    def n_core_effects(self) -> int:
        """The number of effects in the core."""
        return self.eliminated[0].start if self.eliminated else self.layout.n_effects

    def among_eliminated(self, term: Term) -> slice:
        """Return an eliminated term's place among the eliminated levels."""
        return slice(term.start - self.n_core_effects, term.stop - self.n_core_effects)

    def loadings(self, term: Term) -> Floats:
        """Return an eliminated term's regression on the core."""
        assert self.mixture.levels is not None
        return self.mixture.levels.loadings[self.among_eliminated(term)]

    def mean_square(self, name: str) -> float:
        """Return the posterior mean of a term's sd²."""
        marginal, prior = self.marginals[name], self.sd_priors[name]
        if marginal is None:
            assert isinstance(prior, Fixed)
            return float(prior.value) ** 2
        return marginal.mean_of(np.exp(2 * marginal.grid))
