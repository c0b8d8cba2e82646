"""The posterior as the rest of the package sees it: its state, its moments and its draws."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from sksurv_bayes._posterior.draws import Draws, MeanAsDraw
from sksurv_bayes._posterior.moments import Moments
from sksurv_bayes._posterior.noise import BalancedNoise, IndependentNoise
from sksurv_bayes._posterior.state import PosteriorState
from sksurv_bayes._posterior.tables import Summary, summarise_mixture
from sksurv_bayes._threads import chunks, use_cores
from sksurv_bayes._typing import Floats

# The draws behind curves and bands. An interval's end is good to about 0.06 posterior sd.
N_DRAWS = 2048


class JointPosterior:
    """All but `state` is worked out when it is first needed, and is never stored."""

    def __init__(self, state: PosteriorState) -> None:
        self.state, self.layout = state, state.layout

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.state,)

    @cached_property
    def moments(self) -> Moments:
        """Exact means and variances."""
        return Moments(self.state)

    @cached_property
    def draws(self) -> Draws:
        """The balanced draws that the seed fixes."""
        with use_cores(1):
            return Draws(self.state, BalancedNoise(N_DRAWS, self.state.seed))

    def mean_as_draw(self) -> MeanAsDraw:
        """Return the posterior mean as a single draw."""
        return MeanAsDraw(self.state, self.moments)

    @property
    def n_independent_draws(self) -> int:
        """The number of `independent_draws`: those of NUTS, if it was run."""
        mixture = self.state.mixture
        return len(mixture.weights) if mixture.n_chains else N_DRAWS

    def independent_draws(self, size: int) -> Iterator[Draws]:
        """Yield draws that importance sampling can use, at most `size` at a time."""
        generator = np.random.default_rng([self.state.seed, 2])
        for part in chunks(self.n_independent_draws, size):
            nodes = np.arange(part.start, part.stop) if self.state.mixture.n_chains else None
            yield Draws(self.state, IndependentNoise(part.stop - part.start, generator), nodes)

    def linear_summary(self, level: float) -> tuple[Summary, Floats]:
        """Summarise the linear effects in their columns' units, with P(effect > 0)."""
        layout, weights = self.layout, self.state.mixture.weights
        means, roots = self._of_nodes(slice(len(layout.linear_names)))
        means = layout.reported(means.T).T
        sds = np.zeros_like(means)
        for node in range(len(roots) if roots.size else 0):  # A sampler's draws have no sds.
            sds[node] = np.linalg.norm(layout.reported(roots[node]), axis=1)
        positive = ndtr(means / sds) if sds.any() else means > 0
        return summarise_mixture(weights, means, sds, level), weights @ positive

    def components(self, span: slice) -> tuple[Floats, Floats]:
        """Return each node's means and sds for some effects of the core."""
        means, roots = self._of_nodes(span)
        return means, np.sqrt((roots**2).sum(axis=2))

    def _of_nodes(self, span: slice) -> tuple[Floats, Floats]:
        mixture, start = self.state.mixture, self.state.n_baseline
        return mixture.means[:, start:][:, span], mixture.roots[:, start:][:, span]
