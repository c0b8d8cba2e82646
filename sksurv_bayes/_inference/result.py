"""What every inference method returns, as plain data."""

from dataclasses import dataclass
from typing import Any

from sksurv_bayes._baselines.base import Baseline
from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._typing import Floats, Ints


@dataclass(frozen=True)
class EliminatedLevels:
    """A large grouping given the core: intercepts[anchor] + loadings @ core + noise.

    The noise of a level has the square root `roots[anchor, level]`, with a row a term.
    """

    intercepts: Floats
    loadings: Floats
    roots: Floats


@dataclass(frozen=True)
class Mixture:
    """Gaussians for the core: node k is means[k] + factors[k] @ z, with z standard normal.

    A sampler's draws are nodes whose factors have no columns, chain after chain. The core is W
    or, with `levels`, the rest of W followed by the modes that those levels share. Nodes that
    were made from one Hessian have the same entry in `anchors`.
    """

    weights: Floats
    log_sds: Floats
    means: Floats
    factors: Floats
    anchors: Ints
    levels: EliminatedLevels | None = None
    n_chains: int = 0


@dataclass(frozen=True)
class Inference:
    """A posterior. `marginals` has the log sd of each term by name, or None for a fixed one."""

    mixture: Mixture
    marginals: dict[str, Marginal | None]
    baseline: Baseline
    log_evidence: float
    diagnostics: dict[str, Any]
