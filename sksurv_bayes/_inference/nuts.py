"""The exact posterior, sampled by nutpie's NUTS with our own gradient."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sksurv_bayes._extras import import_extra
from sksurv_bayes._inference.model import LatentModel, SdDensity
from sksurv_bayes._inference.result import Inference, Mixture
from sksurv_bayes._likelihoods.base import Centre, PosteriorView
from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats

N_CHAINS = 4
_TUNING_STEPS = 500
_TARGET_ACCEPTANCE = 0.9


class NonCentred:
    """Coordinates in which the posterior is close to a standard normal at every sd.

    A term's coefficient is m + s z. Here s = (1 / sd² + information)^(-1/2) is the sd itself
    where the data say nothing, and m and s are the approximate fit's where they say much.
    Coefficients with a fixed prior are whitened by that fit's covariance.
    """

    def __init__(self, model: LatentModel, start: Inference) -> None:
        mixture = start.mixture
        node = int(np.argmax(mixture.weights))
        mean, variance = _node_moments(model, mixture, node)
        self._model, self._log_sds = model, mixture.log_sds[node].copy()
        self._free = np.flatnonzero(model.fixed_precision > 0)
        self._shrunk = np.flatnonzero(model.fixed_precision == 0)
        factor = mixture.factors[node][self._free]
        self._whitening = np.linalg.qr(factor.T).R.T if len(factor) else np.eye(0)
        self._free_mean = mean[self._free]
        self._block_of = np.repeat(
            np.arange(len(model.blocks)), [b.span.stop - b.span.start for b in model.blocks]
        ).astype(np.int64)
        prior = model.precision(self._log_sds)[self._shrunk]
        self._information = np.maximum(1 / variance[self._shrunk] - prior, 0.0)
        self._pull = mean[self._shrunk] * (prior + self._information)
        self._priors = [model.blocks[index].prior for index in model.learned]
        self.size = model.size + len(model.learned)

    def decode(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients, all the log sds, and the variance s² of each shrunk one."""
        model = self._model
        log_sds = self._log_sds.copy()
        log_sds[model.learned] += point[model.size :]
        variance = 1 / (np.exp(-2 * log_sds)[self._block_of] + self._information)
        coefficients = np.empty(model.size)
        coefficients[self._free] = self._free_mean + self._whitening @ point[self._free]
        coefficients[self._shrunk] = variance * self._pull + np.sqrt(variance) * point[self._shrunk]
        return coefficients, log_sds, variance

    def log_density(self, point: Floats) -> tuple[float, Floats]:
        """Return the log posterior, up to a constant, and its gradient."""
        model, shrunk = self._model, self._shrunk
        with np.errstate(all="ignore"):
            coefficients, log_sds, variance = self.decode(point)
            position, precision = model.position(coefficients), model.precision(log_sds)
            distance = coefficients - model.prior_mean
            restoring = precision * distance
            by_coefficient = position.gradient - restoring
            prior_share, scale = precision[shrunk] * variance, np.sqrt(variance)
            value = position.value + 0.5 * (np.log(prior_share).sum() - restoring @ distance)

            gradient = np.empty(self.size)
            gradient[self._free] = by_coefficient[self._free] @ self._whitening
            gradient[shrunk] = by_coefficient[shrunk] * scale
            drift = prior_share * (2 * variance * self._pull + scale * point[shrunk])
            each = by_coefficient[shrunk] * drift + (restoring * distance)[shrunk] + prior_share - 1
            by_log_sd = np.bincount(self._block_of, each, len(log_sds))
            for place, (index, prior) in enumerate(zip(model.learned, self._priors, strict=True)):
                assert isinstance(prior, SdDensity)
                sd = np.exp(log_sds[index])
                value += float(prior._log_pdf(sd)) + log_sds[index]
                gradient[model.size + place] = by_log_sd[index] + prior._log_slope(sd) + 1
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(self.size)
        return float(value), gradient


def sample(
    model: LatentModel, start: Inference, *, n_draws: int, seed: int, verbose: bool
) -> Inference:
    """Sample from the model of an approximate fit, whose evidence is kept."""
    coordinates = NonCentred(model, start)
    if not coordinates.size:
        return start
    points, divergences = _run_chains(coordinates, -(-n_draws // N_CHAINS), seed, verbose)
    decoded = [coordinates.decode(point)[:2] for point in points.reshape(-1, coordinates.size)]
    draws, log_sds = (np.array(part) for part in zip(*decoded, strict=True))
    count = len(draws)
    mixture = Mixture(
        weights=np.full(count, 1 / count),
        log_sds=log_sds,
        means=draws,
        factors=np.empty((*draws.shape, 0)),
        anchors=np.arange(count),
        n_chains=N_CHAINS,
    )
    marginals = dict(start.marginals)
    for index in model.learned:
        marginals[model.blocks[index].name] = _smoothed(log_sds[:, index])
    view = PosteriorView(
        typical_eta=model.eta(draws.mean(axis=0)[:, None])[:, 0],
        directions=(),
        centres=(
            Centre(model.eta(draws[part].T), np.empty((0, part.stop - part.start)))
            for part in chunks(count, 200_000 // model.matrix.n_rows)
        ),
    )
    chains = np.hstack([draws, log_sds[:, model.learned]]).reshape(points.shape)
    return replace(
        start,
        mixture=mixture,
        marginals=marginals,
        baseline=model.likelihood.baseline(view),
        diagnostics=_diagnose(chains, len(model.learned), divergences),
    )


def import_sampler() -> Any:
    """Import nutpie, without the notice of ArviZ's next version that comes with it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return import_extra("nutpie", "mcmc")


def _run_chains(
    coordinates: NonCentred, draws: int, seed: int, verbose: bool
) -> tuple[Floats, int]:
    nutpie = import_sampler()
    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        coordinates.size,
        lambda: coordinates.log_density,
        lambda *_: lambda point: {"point": np.array(point)},
        [np.dtype(np.float64)],
        [(coordinates.size,)],
        ["point"],
        make_initial_point_fn=lambda s: np.random.default_rng(s).normal(0, 0.3, coordinates.size),
    )
    trace = nutpie.sample(
        compiled,
        draws=draws,
        tune=_TUNING_STEPS,
        chains=N_CHAINS,
        cores=1,  # The gradient is called through Python, so more threads only wait.
        seed=seed,
        save_warmup=False,
        progress_bar=verbose,
        target_accept=_TARGET_ACCEPTANCE,
    )
    points = np.asarray(trace.posterior["point"]).reshape(N_CHAINS, -1, coordinates.size)
    if points.shape[1] < draws or not np.isfinite(points).all():
        raise KeyboardInterrupt  # nutpie answers Ctrl-C by returning what it has.
    return points, int(np.asarray(trace.sample_stats["diverging"]).sum())


def _node_moments(model: LatentModel, mixture: Mixture, node: int) -> tuple[Floats, Floats]:
    mean, factor, levels = mixture.means[node], mixture.factors[node], mixture.levels
    variance = (factor**2).sum(axis=1)
    if levels is None:
        return mean, variance
    anchor = mixture.anchors[node]
    level_mean = levels.intercepts[anchor] + levels.loadings @ mean
    level_variance = (levels.roots[anchor] ** 2).sum(axis=2).T.ravel()
    n_core = model.n_core
    return np.append(mean[:n_core], level_mean), np.append(variance[:n_core], level_variance)


def _smoothed(log_sds: Floats) -> Marginal:
    """Pair the draws' own distribution function with a kernel estimate of their density."""
    spread = np.subtract(*np.quantile(log_sds, [0.75, 0.25])) / 1.34
    width = max(0.9 * spread * len(log_sds) ** -0.2, 1e-6)
    counts, edges = np.histogram(
        log_sds, 2048, (log_sds.min() - 4 * width, log_sds.max() + 4 * width)
    )
    density = gaussian_filter1d(counts.astype(float), width / (edges[1] - edges[0]))
    smooth = Marginal.from_log_density(edges[1:], np.log(density + 1e-300))
    return replace(smooth, cdf=np.cumsum(counts) / len(log_sds))


def _diagnose(chains: Floats, n_sds: int, divergences: int) -> dict[str, Any]:
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num(array_stats.rhat(chains, chain_axis=0, draw_axis=1), nan=np.inf)
        ess = np.nan_to_num(array_stats.ess(chains, chain_axis=0, draw_axis=1))
    return {
        "inference": "nuts",
        "converged": bool(r_hat.max() < 1.05),
        "r_hat": float(r_hat.max()),
        "ess": float(ess.min()),
        "ess_of_sds": ess[len(ess) - n_sds :].tolist(),
        "divergences": divergences,
        "n_draws": chains.shape[0] * chains.shape[1],
    }
