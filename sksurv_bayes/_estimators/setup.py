"""Join the training data, a likelihood and the user's priors into a model to infer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sksurv_bayes._design.encoding import Encoding
from sksurv_bayes._design.layout import Layout
from sksurv_bayes._design.training import TrainingData
from sksurv_bayes._inference.model import Block, LatentModel, SdPrior
from sksurv_bayes._likelihoods.base import Likelihood
from sksurv_bayes._likelihoods.matrix import DesignMatrix
from sksurv_bayes._memory import require_memory
from sksurv_bayes._typing import Floats
from sksurv_bayes.priors import Exponential, Normal

BASELINE_TERM = "baseline"
# The default prior sd of the log hazard ratio over a column's typical step.
_LINEAR_SD = 2.5
# The default prior median of the typical size of a term's effect on the log hazard.
_TERM_SIZE = 0.5
# Levels share the dense Hessian while they are this few, and this few times the rows. With many
# strata the low-rank form is dearer and coarser, so the dense one is kept for longer.
MOST_DENSE_LEVELS = 400
_DENSE_WORK, _DENSE_WORK_WITH_STRATA, _MANY_STRATA = 4e6, 1e8, 16
MOST_CORE_COEFFICIENTS = 10_000


def build_model(
    data: TrainingData,
    likelihood: Likelihood,
    *,
    coef_prior: Any,
    sd_prior: Any,
    baseline_prior: SdPrior,
) -> LatentModel:
    """Lay out the coefficients with their priors, and choose the form of the Hessian."""
    layout, rows, start = data.encoding.layout, data.rows, likelihood.n_baseline
    mean, precision = np.zeros((2, start + layout.n_effects))
    n_free = len(likelihood.baseline_sds)
    precision[:n_free] = likelihood.baseline_sds**-2
    free = slice(start, start + layout.n_unpenalised)
    mean[free], precision[free] = _linear_priors(layout, coef_prior)

    blocks = []
    if start > n_free:
        blocks.append(Block(BASELINE_TERM, slice(n_free, start), baseline_prior, _TERM_SIZE))
    for term in layout.terms:
        if term.name == BASELINE_TERM:
            raise ValueError(f"The name {BASELINE_TERM!r} is the baseline's. Rename that term.")
        span, size = slice(start + term.start, start + term.stop), _TERM_SIZE / term.spread
        blocks.append(Block(term.name, span, Exponential(size), size))
    given = _by_name(sd_prior, [block.name for block in blocks], "sd_prior", SdPrior)
    blocks = [replace(block, prior=given.get(block.name, block.prior)) for block in blocks]

    n_levels = layout.n_effects - layout.n_dense
    starts = np.array([term.start - layout.n_dense for term in layout.frailties], dtype=np.int32)
    budget = _DENSE_WORK_WITH_STRATA if data.encoding.n_strata > _MANY_STRATA else _DENSE_WORK
    dense = n_levels <= MOST_DENSE_LEVELS and n_levels * len(rows) <= budget
    return LatentModel(
        likelihood=likelihood,
        matrix=DesignMatrix(rows.dense, rows.codes + starts, rows.multipliers, n_levels),
        offset=rows.offset,
        prior_mean=mean,
        fixed_precision=precision,
        blocks=tuple(blocks),
        n_eliminated=0 if dense else len(layout.largest_grouping),
        n_events=float(data.weights @ data.outcome.event),
        reach=_reach(data),
    )


def check_size(model: LatentModel, n_nodes: int, n_draws: int) -> None:
    """Refuse a model that cannot be fitted here, before any work on it."""
    n_core, n_rows = model.n_core, model.matrix.n_rows
    anchors = min(n_nodes, 8) + 3
    floats = (4.0 * n_nodes + 8) * n_core**2 + n_rows * (2.0 * model.matrix.n_dense + 12 * anchors)
    floats += (model.size - n_core) * (2.0 * anchors * model.first_level + 4 * n_core)
    floats += 5.0 * n_draws * model.size
    job = f"A model with {n_core:,} dense coefficients and {model.size - n_core:,} further levels"
    advice = (
        "Use fewer knots or a smaller n_nodes, put wide sets of columns in a RidgeBlock, and keep "
        "all frailties but the largest to a few thousand levels."
    )
    if n_draws:
        advice = (
            f"NUTS keeps {n_draws:,} draws of each: lower n_draws, or use the default inference."
        )
    require_memory(floats, job, advice)
    if n_core > MOST_CORE_COEFFICIENTS:
        raise MemoryError(
            f"{job} is past the limit of {MOST_CORE_COEFFICIENTS:,} dense coefficients, and would "
            f"need about {8 * floats / 1e9:,.1f} GB of memory. {advice}"
        )


def without_constant_columns(data: TrainingData, coef_prior: Any) -> Encoding:
    """Keep a column that never varied out of predictions, unless the user gave it a prior.

    The data say nothing of it, and the default prior has no spread to take its units from.
    """
    encoding, names = data.encoding, data.encoding.layout.linear_names
    ignored = data.moments.constant.copy()
    ignored[encoding.layout.n_unpenalised :] = False
    given = _by_name(coef_prior, list(names), "coef_prior", Normal)
    ignored[: len(names)] &= np.array([name not in given for name in names], dtype=bool)
    return replace(encoding, multipliers=encoding.multipliers * ~ignored)


def _linear_priors(layout: Layout, coef_prior: Any) -> tuple[Floats, Floats]:
    """Return the mean and precision of the standardised linear effects and trends."""
    means, sds = np.zeros(layout.n_unpenalised), _LINEAR_SD / layout.spreads
    given = _by_name(coef_prior, list(layout.linear_names), "coef_prior", Normal)
    for place, name in enumerate(layout.linear_names):
        if name in given:
            means[place] = given[name].mean * layout.scales[place]
            sds[place] = given[name].sd * layout.scales[place]
    if isinstance(coef_prior, Normal):
        sds[len(layout.linear_names) :] = coef_prior.sd
    return means, np.clip(sds, 1e-100, 1e100) ** -2


def _by_name(priors: Any, names: list[str], argument: str, kind: Any) -> dict[str, Any]:
    if priors is None:
        return {}
    for prior in priors.values() if isinstance(priors, Mapping) else [priors]:
        if not isinstance(prior, kind):
            allowed = "Normal" if kind is Normal else "Exponential, HalfNormal, HalfCauchy or Fixed"
            raise ValueError(
                f"{argument} takes {allowed} from sksurv_bayes.priors, or a dict of them by name; "
                f"got {prior!r}."
            )
    if not isinstance(priors, Mapping):
        return dict.fromkeys(names, priors)
    if unknown := sorted(set(priors) - set(names), key=str):
        raise ValueError(f"{argument} names {unknown}, which the model lacks. It has {names[:20]}.")
    return dict(priors)


def _reach(data: TrainingData) -> Floats:
    moments, dense = data.moments, data.rows.dense
    if dense.shape[1] != len(moments.mean):
        return np.abs(dense).max(axis=0)
    farthest = np.maximum(moments.high - moments.mean, moments.mean - moments.low)
    return farthest * data.encoding.multipliers
