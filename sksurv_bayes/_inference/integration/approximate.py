"""Laplace's method, plain or corrected, inside adaptive Gauss-Hermite quadrature."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sksurv_bayes._baselines.step import StepBaseline
from sksurv_bayes._inference.corrections.conditional import ConditionalFit
from sksurv_bayes._inference.corrections.skewness import Skew, measure_skew, no_skew
from sksurv_bayes._inference.corrections.subspace import integrate_subspace
from sksurv_bayes._inference.integration.cloud import along_cloud, with_subspace
from sksurv_bayes._inference.integration.hyperposterior import HyperparameterPosterior
from sksurv_bayes._inference.integration.mixture import join_nodes
from sksurv_bayes._inference.integration.node import Node
from sksurv_bayes._inference.result import Inference
from sksurv_bayes._priors.joint import JointPrior
from sksurv_bayes._quadrature.aghq import Quadrature, integrate
from sksurv_bayes._sums.interface import LikelihoodSums, Shape
from sksurv_bayes._typing import Bools, Floats

# The variational fit takes several times as many Hessians. It is run once the error that it
# would remove, in posterior sds of θ, amounts to a KS distance of 0.02.
_WORTH_AVERAGING = 0.05
_FEW_EVENTS_A_LEVEL = 3
# A skew below this many sds, which changes by at most a sixth over so short a distance in the
# levels' θ, is right to about 0.01 sd when it is shared.
_SLIGHT_SKEW, _SHORT_DISTANCE = 0.08, 0.08
_TINY_SKEW = (
    0.03  # At the typical θ. Its changes with the dense terms' sds are not worth measuring.
)
# Up to this skewness, the expansion of a step baseline has the ends of bands to about 0.1 sd.
_CURVED_BASELINE = 0.2
# log|H| is taken short of the mode, and its error grows as the root of the number of
# coefficients. The tolerance suits 64 of them. Past 6,400, the posterior sds themselves are so
# small a change of η that it need not fall further.
_SIZE_OF_TOLERANCE, _LARGEST_SIZE = 64, 6400


@dataclass(frozen=True)
class Settings:
    """The estimator's numerical arguments. None for `n_nodes` chooses the rule.

    With `has_outliers`, one row's curvature can make a step look short when the mode is far off.
    """

    n_nodes: int | None
    tol: float
    max_iter: int
    has_outliers: bool = False


@dataclass(frozen=True)
class _Pass:
    quadrature: Quadrature[Node]
    skews: dict[ConditionalFit, Skew]
    diagnostics: dict[str, Any]


def approximate(
    sums: LikelihoodSums,
    prior: JointPrior,
    settings: Settings,
    *,
    corrected: bool,
    on_step: Callable[[], object] = lambda: None,
) -> Inference:
    """Fit the model; `on_step` is called at each value of θ."""

    def run(start: Floats, *, variational: bool) -> _Pass:
        density = HyperparameterPosterior(
            sums,
            prior,
            corrected=corrected,
            variational=variational,
            tol=_tolerance(settings, sums.shape, prior),
            max_iter=settings.max_iter,
            on_evaluation=on_step,
        )
        levels_first = np.argsort(~density.of_levels, kind="stable")
        found = integrate(density, prior.hyperparameters, start, settings.n_nodes, levels_first)
        diagnostics = _convergence(density, found, sums.shape)
        if not corrected:
            return _Pass(
                found, {node.fit: no_skew(sums.shape) for node in found.nodes}, diagnostics
            )
        skews = _skews(found, density.of_levels)
        return _Pass(found, skews, diagnostics | _error_estimates(found, skews))

    at_once = corrected and _has_sparse_related_levels(sums, prior)
    best = run(prior.start, variational=at_once)
    if at_once and not best.diagnostics["converged"]:
        best = run(prior.start, variational=False)
    elif corrected and not at_once and _worth_averaging(sums, prior, best):
        mean = best.quadrature.weights @ [node.theta for node in best.quadrature.nodes]
        again = run(mean, variational=True)
        best = again if again.diagnostics["converged"] else best

    quadrature = best.quadrature
    mixture, baseline = join_nodes(quadrature.nodes, quadrature.weights, best.skews)
    names = [one.name for one in prior.hyperparameters]
    marginals = dict(zip(names, quadrature.marginals, strict=True))
    diagnostics = {"inference": "corrected" if corrected else "laplace", **best.diagnostics}
    if corrected:
        fit = _heaviest(quadrature)
        skew = best.skews[fit]
        subspace, largest = integrate_subspace(
            fit.mode, prior.is_known, skew.first_order, skew.shift
        )
        if subspace is not None:
            mixture = with_subspace(mixture, subspace)
            if isinstance(baseline, StepBaseline) and largest > _CURVED_BASELINE:
                baseline = along_cloud(baseline, mixture, fit, subspace)
        diagnostics["largest_skewness"] = largest
        diagnostics["skew_efficiency"] = 1.0 if subspace is None else subspace.efficiency
    return Inference(mixture, marginals, baseline, quadrature.log_integral, diagnostics)


def _tolerance(settings: Settings, shape: Shape, prior: JointPrior) -> float:
    tol = settings.tol
    # With no hyperparameter there is one mode, and polishing it costs next to nothing.
    if settings.has_outliers or not prior.hyperparameters:
        return tol**3
    size = min(max(shape.size, _SIZE_OF_TOLERANCE), _LARGEST_SIZE)
    return tol * (_SIZE_OF_TOLERANCE / size) ** 0.5


def _heaviest(quadrature: Quadrature[Node]) -> ConditionalFit:
    return quadrature.nodes[int(np.argmax(quadrature.weights))].fit


def _skews(quadrature: Quadrature[Node], of_levels: Bools) -> dict[ConditionalFit, Skew]:
    """Measure each fit's skew. If it is slight even at the largest θ, one serves for all."""
    fits, typical = dict.fromkeys(node.fit for node in quadrature.nodes), _heaviest(quadrature)
    measure = functools.cache(lambda fit: measure_skew(fit.mode))

    def size(fit: ConditionalFit) -> float:
        shifts = np.abs(measure(fit).shift) / np.sqrt(fit.mode.factor.variances)
        return max(shifts.max(initial=0.0), measure(fit).second_order_term)

    if not of_levels.any() and size(typical) < _TINY_SKEW:
        return dict.fromkeys(fits, measure(typical))
    loosest = max(fits, key=lambda fit: fit.theta.sum())
    slight = size(loosest) < _SLIGHT_SKEW

    def skew(fit: ConditionalFit) -> Skew:
        distance = np.abs(fit.theta - typical.theta)[of_levels].max(initial=0.0)
        shared = slight and distance < _SHORT_DISTANCE and fit is not loosest
        return measure(typical if shared else fit)

    return {fit: skew(fit) for fit in fits}


def _has_sparse_related_levels(sums: LikelihoodSums, prior: JointPrior) -> bool:
    """Such levels are sure to be worth averaging over."""
    n_levels = sum(block.span.stop - block.span.start for block, _ in prior.correlated)
    return sums.is_poisson and sums.shape.n_events < _FEW_EVENTS_A_LEVEL * n_levels


def _worth_averaging(sums: LikelihoodSums, prior: JointPrior, first: _Pass) -> bool:
    """It takes a dense term or related levels, and rows whose likelihood is a Poisson count's."""
    shape, errors = sums.shape, [0.0]
    if prior.correlated:
        errors.append(first.diagnostics["correction_error"])
    if any(shape.n_baseline <= span.start < shape.first_level for span in prior.spans):
        within_rows = [first.skews[node.fit].within_rows for node in first.quadrature.nodes]
        errors.append(_sd_over_nodes(first.quadrature, within_rows))
    return sums.is_poisson and max(errors) > _WORTH_AVERAGING


def _convergence(
    density: HyperparameterPosterior, quadrature: Quadrature[Node], shape: Shape
) -> dict[str, Any]:
    modes = [node.fit.mode for node in quadrature.nodes]
    return {
        "converged": all(mode.converged for mode in modes) and quadrature.complete,
        "positive_definite": not any(mode.factor.damped for mode in modes),
        "newton_decrement": max(mode.decrement for mode in modes),
        "n_iterations": density.most_steps,
        "n_evaluations": density.n_evaluations,
        "n_hessians": density.n_hessians,
        "n_nodes": len(modes),
        "quadrature_efficiency": quadrature.efficiency,
        "hessian": "low-rank" if shape.n_eliminated else "dense",
        "low_rank_error": _heaviest(quadrature).mode.factor.error,
    }


def _error_estimates(
    quadrature: Quadrature[Node], skews: dict[ConditionalFit, Skew]
) -> dict[str, Any]:
    """See methods/corrections.md#the-error-estimate."""
    fits = [node.fit for node in quadrature.nodes]
    left_out = [skews[fit].second_order_term + fit.error_estimate for fit in fits]
    errors = {"correction_error": _sd_over_nodes(quadrature, left_out)}
    if fits[0].mode.sums.shape.n_levels:
        errors["confounding_error"] = max(fit.confounding_error for fit in set(fits))
    return errors


def _sd_over_nodes(quadrature: Quadrature[Node], values: list[float]) -> float:
    apart = np.subtract(values, quadrature.weights @ values)
    return float(np.sqrt(quadrature.weights @ apart**2))
