"""Laplace's method, plain or corrected, inside adaptive Gauss-Hermite quadrature."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sksurv_bayes._inference.assemble import assemble
from sksurv_bayes._inference.elimination import EliminatedFactor
from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.nodes import Anchor, Node
from sksurv_bayes._inference.result import Inference
from sksurv_bayes._inference.skewness import Skew, measure_skew, no_skew
from sksurv_bayes._inference.surface import Surface
from sksurv_bayes._quadrature.aghq import Quadrature, integrate
from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._typing import Floats

# Past this estimated error, in sds of the log sds, a model with dense terms is fitted again with
# the correction of blur.py, which takes several times as many Hessians.
_WORTH_BLURRING = 0.05
_SLIGHT_SKEW = 0.08


@dataclass(frozen=True)
class Settings:
    """The estimator's numerical arguments. None for `n_nodes` chooses the rule."""

    n_nodes: int | None
    tol: float
    max_iter: int


@dataclass(frozen=True)
class _Pass:
    quadrature: Quadrature[Node]
    skews: dict[Anchor, Skew]
    diagnostics: dict[str, Any]


def approximate(
    model: LatentModel, settings: Settings, *, corrected: bool, on_step: Callable[[], object]
) -> Inference:
    """Fit the model; `on_step` is called at each value of the sds."""
    learned = model.learned

    def run(start: Floats, *, blurred: bool) -> _Pass:
        surface = Surface(
            model,
            corrected=corrected,
            blurred=blurred,
            tol=_tolerance(model, settings.tol),
            max_iter=settings.max_iter,
            on_evaluation=on_step,
        )
        frailties_first = np.argsort(~model.is_frailty[learned], kind="stable")
        quadrature = integrate(surface, surface.log_prior, start, settings.n_nodes, frailties_first)
        anchors = dict.fromkeys(node.anchor for node in quadrature.probes)
        diagnostics = _convergence(surface, quadrature)
        if not corrected:
            return _Pass(quadrature, dict.fromkeys(anchors, no_skew(model)), diagnostics)
        typical = quadrature.probes[int(np.argmax(quadrature.weights))].anchor
        skews = _skews(list(anchors), typical)
        return _Pass(quadrature, skews, diagnostics | _trust(quadrature, skews))

    best = run(model.first_log_sds()[learned], blurred=False)
    if corrected and _worth_blurring(model, best):
        nodes, weights = best.quadrature.probes, best.quadrature.weights
        again = run(weights @ [node.log_sds[learned] for node in nodes], blurred=True)
        best = again if again.diagnostics["converged"] else best

    quadrature = best.quadrature
    mixture, view = assemble(model, quadrature.probes, quadrature.weights, best.skews)
    marginals: dict[str, Marginal | None] = {block.name: None for block in model.blocks}
    for index, marginal in zip(learned, quadrature.marginals, strict=True):
        marginals[model.blocks[index].name] = marginal
    diagnostics = {"inference": "corrected" if corrected else "laplace", **best.diagnostics}
    baseline = model.likelihood.baseline(view)
    return Inference(mixture, marginals, baseline, quadrature.log_integral, diagnostics)


def _tolerance(model: LatentModel, tol: float) -> float:
    if not len(model.learned):
        return tol**3  # There is one mode, and polishing it costs next to nothing.
    # log|H| is taken short of the mode, and its error grows as the root of the coefficients.
    return tol / float(np.clip(np.sqrt(model.size) / 8, 1, 10))


def _skews(anchors: list[Anchor], typical: Anchor) -> dict[Anchor, Skew]:
    """Measure each anchor's skew. If it is slight even at the largest sds, one serves for all."""
    measure = functools.cache(lambda anchor: measure_skew(anchor.model, anchor.mode, anchor.blur))
    loosest = max(anchors, key=lambda anchor: anchor.log_sds.sum())
    worst, frailty = measure(loosest), typical.model.is_frailty
    size = np.abs(worst.shift) / np.sqrt(loosest.mode.factor.variances)
    slight = max(size.max(initial=0.0), worst.roughness, worst.largest) < _SLIGHT_SKEW

    def skew(anchor: Anchor) -> Skew:
        apart = np.abs(anchor.log_sds - typical.log_sds)[frailty].max(initial=0.0)
        shared = slight and apart < _SLIGHT_SKEW and anchor is not loosest
        return measure(typical if shared else anchor)

    return {anchor: skew(anchor) for anchor in anchors}


def _worth_blurring(model: LatentModel, first: _Pass) -> bool:
    """It takes a dense term, and rows whose likelihood is a Poisson count's."""
    gaps = [first.skews[node.anchor].row_gaps for node in first.quadrature.probes]
    starts = [model.blocks[index].span.start for index in model.learned]
    return (
        _sd_over_nodes(first.quadrature, gaps) > _WORTH_BLURRING
        and any(model.likelihood.n_baseline <= start < model.first_level for start in starts)
        and first.quadrature.probes[0].anchor.mode.position.point.rows is None
    )


def _convergence(surface: Surface, quadrature: Quadrature[Node]) -> dict[str, Any]:
    modes = [node.anchor.mode for node in quadrature.probes]
    typical = modes[int(np.argmax(quadrature.weights))].factor
    return {
        "converged": all(mode.converged for mode in modes) and quadrature.complete,
        "positive_definite": not any(mode.factor.damped for mode in modes),
        "newton_decrement": max(mode.decrement for mode in modes),
        "n_iterations": surface.most_iterations,
        "n_evaluations": surface.n_evaluations,
        "n_hessians": surface.n_hessians,
        "n_nodes": len(modes),
        "quadrature_efficiency": quadrature.efficiency,
        "hessian": "low-rank" if isinstance(typical, EliminatedFactor) else "dense",
        "low_rank_error": typical.error if isinstance(typical, EliminatedFactor) else 0.0,
    }


def _trust(quadrature: Quadrature[Node], skews: dict[Anchor, Skew]) -> dict[str, Any]:
    """Estimate how far the terms that were left out would move the posterior of the sds.

    A term that is the same at every node changes nothing; one that varies with an sd of e
    shifts the posterior by about e of its own sds.
    """
    each, weights = [skews[node.anchor] for node in quadrature.probes], quadrature.weights
    roughness = np.array([skew.roughness for skew in each])
    roughness += [node.anchor.doubt for node in quadrature.probes]
    return {
        "correction_error": _sd_over_nodes(quadrature, roughness),
        "largest_skewness": float(weights @ [skew.largest for skew in each]),
    }


def _sd_over_nodes(quadrature: Quadrature[Node], values: Any) -> float:
    return float(np.sqrt(np.cov(values, aweights=quadrature.weights, ddof=0)))
