"""The pointwise log densities behind `loo`, and which of them can be compared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sksurv_bayes._likelihoods.leave_out import RowContributions
from sksurv_bayes._observed import Observed, PosteriorMean
from sksurv_bayes._posterior.draws import Draws
from sksurv_bayes._posterior.noise import IndependentNoise
from sksurv_bayes._posterior.posterior import N_DRAWS, Posterior
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.metrics._density import log_densities

# Rows times draws that are held at a time.
_BLOCK = 2_000_000


@dataclass(frozen=True)
class Density:
    """Models are comparable if they agree in `name` and in which rows share risk sets."""

    name: str
    strata: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))


def density_of(observed: Observed) -> Density:
    """Name what a model's pointwise terms are terms of."""
    if not observed.has_step_baseline:
        return Density("full likelihood")
    arguments = observed.fitted.estimator.get_params()
    strata, _ = pd.factorize(observed.rows.strata[np.argsort(observed.positions)])
    if "ties" not in arguments:
        prior = f"confidence={arguments['confidence']:g}, rate={arguments['rate']:g}"
        return Density(f"gamma-process likelihood ({prior})", strata)
    event = observed.outcome.event
    times, groups = observed.outcome.lower[event], observed.rows.strata[event]
    tied = ((times[1:] == times[:-1]) & (groups[1:] == groups[:-1])).any()
    return Density("partial likelihood" + f" ({arguments['ties']} ties)" * bool(tied), strata)


def at_posterior_mean(observed: Observed) -> Floats:
    """Return every row's term at the posterior mean, which is cheap and close to its elpd."""
    evaluate = _evaluator(observed, np.arange(len(observed)))
    return evaluate(PosteriorMean(observed.fitted.posterior))[:, 0]


def at_draws(observed: Observed, chosen: Ints) -> Floats:
    """Return the terms of the `chosen` rows, with a column a draw."""
    evaluate = _evaluator(observed, chosen)
    # Risk sets need every row, so it is the draws that come in blocks.
    n_rows = len(observed) if observed.has_step_baseline else len(chosen)
    blocks = _draw_blocks(observed.fitted.posterior, max(_BLOCK // n_rows, 8))
    return np.hstack([evaluate(draws) for draws in blocks])


def n_draws(posterior: Posterior) -> int:
    """Return the number of draws that `at_draws` uses: those of NUTS, if it was run."""
    mixture = posterior._state.mixture
    return len(mixture.weights) if mixture.n_chains else N_DRAWS


def _evaluator(observed: Observed, chosen: Ints) -> Callable[[Draws | PosteriorMean], Floats]:
    if observed.has_step_baseline:
        terms = RowContributions(observed.risk_set_likelihood(), observed.outcome.event, chosen)
        return lambda draws: terms(draws.log_hazard(observed.rows))
    part = observed.take(chosen)

    def evaluate(draws: Draws | PosteriorMean) -> Floats:
        values = draws.log_hazard(part.rows)
        for stratum, block in part.rows.by_stratum():
            outcome = part.outcome.take(block)
            values[block] = log_densities(values[block], draws.curves(stratum), outcome)
        return values * np.minimum(part.weights, 1.0)[:, None]

    return evaluate


def _draw_blocks(posterior: Posterior, size: int) -> Iterator[Draws]:
    state = posterior._state
    generator = np.random.default_rng([state.seed, 2])
    for part in chunks(n_draws(posterior), size):
        nodes = np.arange(part.start, part.stop) if state.mixture.n_chains else None
        yield Draws(state, IndependentNoise(part.stop - part.start, generator), nodes)
