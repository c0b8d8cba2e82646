"""Gauss-Hermite quadrature, adapted to a density's marginals and correlations.

The density of a log sd is skewed, and flat towards 0. So each coordinate is first mapped to the
normal score of its profile, and the rule is laid out in those scores.
See "Integrating over the sds" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._quadrature.rules import is_product, normal_rule
from sksurv_bayes._quadrature.search import Probe, Profile, attempt, find_peak
from sksurv_bayes._typing import Floats, Ints

Result = TypeVar("Result", bound=Probe)

# Weaker correlations are left to the weights, so that nodes share coordinates exactly.
_WEAK_CORRELATION = 0.1
_MOST_ROUNDS, _GOOD_EFFICIENCY = 3, 0.8


@dataclass(frozen=True)
class Quadrature(Generic[Result]):
    """Nodes with weights that sum to one, each coordinate's marginal, and the log integral.

    `efficiency` is 1 if the density is just what the nodes were laid out for, and falls to 0 as
    a few nodes take all the weight. `complete` says that every tail was reached.
    """

    probes: list[Result]
    weights: Floats
    marginals: list[Marginal]
    log_integral: float
    efficiency: float = 1.0
    complete: bool = True


def integrate(
    density: Callable[[Floats], Result],
    log_prior: Callable[[int, Floats], Floats],
    start: Floats,
    n_nodes: int | None = None,
    order: Ints | None = None,
) -> Quadrature[Result]:
    """Integrate exp(density), which includes `log_prior`, a known term for each coordinate.

    None for `n_nodes` chooses the rule. The coordinates that come first in `order` take the
    fewest distinct values, and change least often from node to node.
    """
    n_dimensions = len(start)
    if not n_dimensions:
        only = density(start)
        return Quadrature([only], np.ones(1), [], only.log_density)
    order = np.arange(n_dimensions) if order is None else order
    peak = find_peak(density, start)
    covariance = np.linalg.inv(peak[1].curvature())
    correlation = _correlation(covariance)
    marginals, complete = [], True
    for axis in range(n_dimensions):
        partners = (correlation[axis] != 0) & (np.arange(n_dimensions) != axis)
        profile = Profile(density, peak, covariance, axis, partners)
        marginals.append(profile.marginal(partial(log_prior, axis)))
        complete &= profile.complete
    del peak

    best = None
    for _ in range(_MOST_ROUNDS):
        count = n_nodes or _automatic_nodes(correlation)
        result, scores = _apply_rule(density, marginals, correlation, count, order)
        if n_dimensions == 1 or n_nodes in (1, 2):
            return replace(result, complete=complete)
        # The weights say how far the profiles were from the marginals.
        mean = result.weights @ scores
        spread = (scores - mean).T * result.weights @ (scores - mean)
        sds = np.clip(np.sqrt(spread.diagonal()), 0.6, 1.6)
        marginals = [m.moved(*moments) for m, *moments in zip(marginals, mean, sds, strict=True)]
        if best is not None and result.efficiency < best.efficiency:
            break
        best = replace(result, marginals=marginals, complete=complete)
        if result.efficiency > _GOOD_EFFICIENCY:
            break
        if is_product(n_dimensions, count):  # The design is too sparse to measure correlations.
            correlation = _correlation(spread + 0.02 * np.eye(n_dimensions))
    assert best is not None
    return best


def _apply_rule(
    density: Callable[[Floats], Result],
    marginals: list[Marginal],
    correlation: Floats,
    n_nodes: int | None,
    order: Ints,
) -> tuple[Quadrature[Result], Floats]:
    """Integrate against the marginals joined by a normal copula; also return the nodes' scores."""
    nodes, rule_weights = normal_rule(len(marginals), n_nodes)
    root = np.linalg.cholesky(correlation[np.ix_(order, order)])
    scores = (nodes @ root.T)[:, np.argsort(order)]
    points = np.column_stack([m.from_score(z) for m, z in zip(marginals, scores.T, strict=True)])
    tried = [attempt(density, point) for point in points]
    probes, kept = [probe for probe in tried if probe], [probe is not None for probe in tried]
    if not probes:
        raise FloatingPointError("The density overflows at every node.")
    nodes, rule_weights, scores, points = (a[kept] for a in (nodes, rule_weights, scores, points))
    log_ratios = np.array([probe.log_density for probe in probes])
    log_ratios -= sum(m.log_pdf(x) for m, x in zip(marginals, points.T, strict=True))
    log_ratios += 0.5 * ((nodes**2).sum(axis=1) - (scores**2).sum(axis=1))
    log_ratios += np.log(root.diagonal()).sum()
    weights = rule_weights * np.exp(log_ratios - log_ratios.max())
    log_integral = float(log_ratios.max() + np.log(weights.sum()))
    weights /= weights.sum()
    efficiency = float(1 / (weights**2 / rule_weights).sum())
    return Quadrature(probes, weights, marginals, log_integral, efficiency), scores


def fewest_nodes(n_dimensions: int, n_nodes: int | None) -> int:
    """Count the nodes that `integrate` uses for independent coordinates."""
    if not n_dimensions:
        return 1
    return len(normal_rule(n_dimensions, n_nodes or _automatic_nodes(np.eye(n_dimensions)))[1])


def _correlation(covariance: Floats) -> Floats:
    """Standardise a covariance and drop its weak entries, unless that makes it near singular."""
    sds = np.sqrt(covariance.diagonal())
    full = covariance / np.outer(sds, sds)
    thinned = np.where(np.abs(full) < _WEAK_CORRELATION, 0.0, full)
    return thinned if np.linalg.eigvalsh(thinned)[0] > 0.5 * np.linalg.eigvalsh(full)[0] else full


def _automatic_nodes(correlation: Floats) -> int | None:
    """Spend more nodes where sds trade off against each other, as nested frailties' do."""
    tangled = np.abs(correlation - np.eye(len(correlation))).max() > 0.25
    return ({2: 7, 3: 5, 4: 3} if tangled else {1: 5, 2: 4, 3: 3}).get(len(correlation))
