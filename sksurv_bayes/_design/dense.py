"""Lay out the dense terms' columns, and build them for the training rows."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sksurv_bayes._design.encoding import DensePlan, place_terms
from sksurv_bayes._design.layout import Block, Layout
from sksurv_bayes._design.periods import TimeColumns
from sksurv_bayes._design.specification import FittedTerms
from sksurv_bayes._design.standardise import centre_and_scale, gather
from sksurv_bayes._memory import require_memory
from sksurv_bayes._terms.base import DenseTerm, TermBlock
from sksurv_bayes._terms.moments import ColumnMoments, column_moments
from sksurv_bayes._terms.time_varying import TimeEffect
from sksurv_bayes._terms.variables import Table
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Bools, Floats, Ints

_ROLES = ("linear", "trend", "basis")
_CELLS_AT_ONCE, _FEWEST_COLUMNS = 4_000_000, 24


@dataclass(frozen=True)
class DenseDesign:
    """The standardised `values`, with the fields of `Encoding` and `TrainingData` that they set."""

    terms: tuple[DenseTerm, ...]
    places: Ints
    values: Floats
    moments: ColumnMoments
    multipliers: Floats
    layout: Layout
    prior_scales: Floats
    is_product: Bools
    block_scales: dict[str, float]


def build_dense(table: Table, weights: Floats, fitted: FittedTerms) -> DenseDesign:
    """Put the linear columns first, then the trends, then each basis."""
    terms = (*fitted.linear.terms, *fitted.bases, *fitted.varying)
    blocks = [block for term in terms for block in term.blocks]
    linear, trends, bases = ([one for one in blocks if one.role == role] for role in _ROLES)
    linear_names = tuple(label for block in linear for label in block.labels)
    trend_names = tuple(name for block in trends for name in block.column_names)
    _refuse_repeated_names(linear_names)
    ranks = [_ROLES.index(block.role) for block in blocks for _ in block.labels]
    places = np.argsort(np.argsort(ranks, kind="stable"))

    values = _fill(table, terms, places, fitted.computed)
    n_free = len(linear_names) + len(trend_names)
    # Smooths have dealt with their own outliers. Other columns have text for labels.
    of_users = np.array(
        [isinstance(label, str) for block in blocks for label in block.labels], bool
    )
    moments = column_moments(values, weights, of_users[np.argsort(places)])
    is_product = np.isin(np.arange(n_free), list(fitted.linear.steps))
    constant, steps = moments.constant, moments.typical_step[:n_free]
    scales = np.where(constant, 1.0, moments.sd)[:n_free]
    _refuse_extreme_scales(scales, [*linear_names, *(b.name for b in trends for _ in b.labels)])
    steps[list(fitted.linear.steps)] = list(fitted.linear.steps.values())
    prior_scales = np.where(constant[:n_free], 1.0, steps / scales)
    multipliers = np.append(1 / scales, np.ones(len(places) - n_free))
    centre_and_scale(values, moments.mean, multipliers * ~constant)

    shrunk, block_scales = _basis_blocks(bases, values, moments, n_free)
    uncentring = _without_constants(fitted.linear.uncentring, constant[: len(linear_names)])
    varying = _time_columns(terms, places, shrunk, prior_scales)
    layout = Layout(linear_names, trend_names, scales, shrunk, uncentring, varying)
    return DenseDesign(
        terms, places, values, moments, multipliers, layout, prior_scales, is_product, block_scales
    )


def _fill(
    table: Table, terms: tuple[DenseTerm, ...], places: Ints, computed: dict[str, Floats]
) -> Floats:
    require_memory(
        2.0 * len(table) * len(places),
        f"A design of {len(table):,} rows by {len(places):,} columns",
        "Use fewer knots, or FrailtyEncoder for text columns with many values.",
    )
    plan = DensePlan.of(table.frame.columns.tolist(), place_terms(terms, places))
    values = np.empty((len(table), len(places)))
    assert table.rows is not None
    # Reading copies the columns of a table that is in several blocks, as transformers leave it.
    width = max(_CELLS_AT_ONCE // len(table.frame), _FEWEST_COLUMNS)
    for part in chunks(len(plan.sources), width):
        gather(plan.read(table.frame, part), table.rows, plan.destinations[part], values)
    for term, own in plan.computed:
        known = computed.pop(term.name, None) if term.kind != "linear" else None
        with np.errstate(over="ignore", invalid="ignore"):  # The caller names such a column.
            columns = term.evaluate(table) if known is None else known
        gather(columns.T, np.arange(len(table)), own, values)
    return values


def _time_columns(
    terms: tuple[DenseTerm, ...], places: Ints, blocks: tuple[Block, ...], prior_scales: Floats
) -> tuple[TimeColumns, ...]:
    """Find the carriers. A learned sd is for a carrier's typical step, as its own prior is."""
    changing = [term for term in terms if isinstance(term, TimeEffect) and term.blocks]
    if not changing:
        return ()
    starts = {block.name: block.start for block in blocks}  # After any rotation.
    place_of: dict[str, int] = {}
    for term, planned in place_terms(terms, places):
        first = 0
        for block in term.blocks:
            own = planned[first : first + len(block.labels)]
            if block.role == "basis":
                own = starts[block.name] + np.arange(len(own))
            place_of |= dict(zip(block.column_names, own.tolist(), strict=True))
            first += len(own)
    found = []
    for term in changing:
        own = np.array([place_of[name] for name in term.blocks[0].column_names])
        carriers = np.array([place_of[name] for name in term.carriers])
        scales: Floats = np.ones(len(carriers))
        if term.name in starts:
            free = carriers < len(prior_scales)
            scales[free] /= prior_scales[carriers[free]]
        found.append(TimeColumns(term.shape, own.reshape(len(carriers), -1), carriers, scales))
    return tuple(found)


def _refuse_repeated_names(names: tuple[str, ...]) -> None:
    if len(set(names)) < len(names):
        ((twice, _),) = Counter(names).most_common(1)
        raise ValueError(f"Column {twice!r} has the name of a dummy or a product. Rename it.")


def _refuse_extreme_scales(scales: Floats, names: list[str]) -> None:
    for place in np.flatnonzero(~((scales > 1e-100) & (scales < 1e100))):
        raise ValueError(
            f"Column {names[place]!r} has values too large or too small to square. Rescale it."
        )


def _without_constants(matrix: sparse.csr_array | None, constant: Bools) -> sparse.csr_array | None:
    """Keep the prior of a product that never varied out of the other effects."""
    if matrix is None or not constant.any():
        return matrix
    kept = matrix @ sparse.diags_array(1.0 * ~constant) + sparse.diags_array(1.0 * constant)
    return sparse.csr_array(kept)


def _basis_blocks(
    bases: list[TermBlock], values: Floats, moments: ColumnMoments, start: int
) -> tuple[tuple[Block, ...], dict[str, float]]:
    blocks, scales, source = [], {}, start
    for name, _, labels in bases:
        span = slice(source, source + len(labels))
        # The median column stands for the block: a nearly unpenalised one would swamp the sum.
        scales[name] = max(1.0, float(np.sqrt(len(labels) * np.median(moments.sd[span] ** 2))))
        block = Block(name, start, start + len(labels), labels)
        if len(labels) > len(values) and (rotation := _row_space(values[:, span])).size:
            block = replace(block, stop=start + rotation.shape[1], rotation=rotation)
        blocks.append(block)
        start, source = block.stop, span.stop
    return tuple(blocks), scales


def _row_space(block: Floats) -> Floats:
    """Return an orthonormal basis of the rows of a wide block, at a cost that follows the rows."""
    variances, vectors = np.linalg.eigh(block @ block.T)
    kept = variances > 1e-11 * variances[-1]
    return block.T @ (vectors[:, kept] / np.sqrt(variances[kept]))
