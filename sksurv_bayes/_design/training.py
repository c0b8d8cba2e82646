"""From a table and a target to the arrays of a fit, and the recipe for later tables."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._design.columns import ColumnRoles, assign_roles
from sksurv_bayes._design.encoding import Dummies, Encoding, read_numbers, rotate_wide_terms
from sksurv_bayes._design.labels import LabelCodes
from sksurv_bayes._design.layout import Layout, Rows, Term
from sksurv_bayes._design.outcome import Outcome, stable_order
from sksurv_bayes._design.standardise import Moments, centre_and_scale, column_moments, gather
from sksurv_bayes._memory import require_memory
from sksurv_bayes._tables import describe_rows, numeric_values
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.exceptions import DataWarning

# More dummies than this, and than half the rows, mark a column of identifiers or of numbers.
_PLAUSIBLE_DUMMIES = 30


@dataclass(frozen=True)
class TrainingData:
    """The rows that count, in the order of `time_order`. `moments` are of the raw columns."""

    encoding: Encoding
    rows: Rows
    outcome: Outcome
    weights: Floats
    moments: Moments


def prepare_training(
    frame: pd.DataFrame, outcome: Outcome, weights: Floats, *, strata: Any, offset: Any
) -> TrainingData:
    """Check and encode the training rows. `frame` is not changed."""
    roles = assign_roles(frame, strata, offset)
    kept = _rows_that_count(outcome, weights)
    strata_labels = None
    strata_codes: Ints = np.zeros(len(kept), dtype=np.int64)
    if roles.strata:
        strata_labels, strata_codes = LabelCodes.learn(frame, roles.strata, kept)
    order = time_order(outcome if len(kept) == len(outcome) else outcome.take(kept), strata_codes)
    rows, strata_codes = kept[order], strata_codes[order]
    weights = weights[rows]

    dense, linear_names, sources, destinations, dummies = _dense_columns(frame, roles, rows)
    moments = column_moments(dense, weights)
    n_unpenalised = len(linear_names) + len(roles.trends)
    scales, spreads = _scales(moments, n_unpenalised)
    _refuse_extreme_scales(scales, [*linear_names, *(column.term for _, column in roles.trends)])
    multipliers = np.append(1 / scales, np.ones(dense.shape[1] - n_unpenalised))
    centre_and_scale(dense, moments.mean, multipliers * ~moments.constant)

    bases = _basis_terms(roles, dense, moments, n_unpenalised)
    frailties = _Frailties(frame, roles, rows, weights, bases[-1].stop if bases else n_unpenalised)
    trend_names = tuple(f"{column.term}[{column.position}]" for _, column in roles.trends)
    layout = Layout(tuple(linear_names), trend_names, scales, spreads, (*bases, *frailties.terms))

    offsets, offset_centre = np.zeros(len(rows)), 0.0
    if roles.offset is not None:
        offsets = numeric_values(frame[roles.offset])[rows]
        offset_centre = float(np.average(offsets, weights=weights))
        offsets -= offset_centre
    encoding = Encoding(
        layout=layout,
        sources=sources,
        destinations=destinations,
        dummies=dummies,
        centres=moments.mean,
        multipliers=multipliers,
        groupings=frailties.groupings,
        slope_columns=tuple(frailties.slope_columns),
        strata=strata_labels,
        offset_column=roles.offset,
        offset_centre=offset_centre,
    )
    dense, _ = rotate_wide_terms(dense, layout)
    codes = frailties.codes
    arrays = Rows(dense, codes, frailties.multipliers, offsets, strata_codes, codes)
    return TrainingData(encoding, arrays, outcome.take(rows), weights, moments)


def time_order(outcome: Outcome, strata: Ints) -> Ints:
    """Order rows by stratum, then by falling time, with the censored first among ties."""
    order = outcome.falling_order()
    return order[stable_order(strata[order])] if strata.any() else order


def _rows_that_count(outcome: Outcome, weights: Floats) -> Ints:
    counts = weights > 0
    if outcome.entry is not None:
        empty = counts & (outcome.entry >= outcome.lower) & ~outcome.event
        if empty.any():
            warnings.warn(
                f"Some rows are censored as they enter ({describe_rows(empty)}). They are never "
                "at risk, and are ignored. Drop them to silence this warning.",
                DataWarning,
                stacklevel=4,
            )
            counts &= ~empty
    if not (counts & outcome.event).any():
        raise ValueError(
            "y has no events: every row is censored or has no weight, so there is nothing to "
            "fit. Check that True or 1 marks an event, and stratify folds by the event."
        )
    return np.flatnonzero(counts)


def _dense_columns(
    frame: pd.DataFrame, roles: ColumnRoles, rows: Ints
) -> tuple[Floats, list[str], Ints, Ints, tuple[Dummies, ...]]:
    """Lay out the linear columns and dummies, then the trends, then each basis."""
    names: list[str] = []
    place_of, dummies = {}, []
    for name in roles.linear:
        if name not in roles.text:
            place_of[name] = len(names)
            names.append(name)
            continue
        labels, codes = LabelCodes.learn(frame, [name], rows)
        if len(labels.labels) > max(_PLAUSIBLE_DUMMIES, len(rows) / 2):
            raise ValueError(
                f"Column {name!r} is text with {len(labels.labels)} different values in "
                f"{len(rows)} rows, too many for dummies. Drop it if it names the rows, convert "
                f"it if it holds numbers, or model its groups with FrailtyEncoder({name!r})."
            )
        dummies.append((Dummies(labels, len(names)), codes))
        names += [f"{name}={label}" for label in labels.labels[1:]]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Column {twice!r} has the name of a dummy. Rename it.")
    blocks = [*roles.trends, *(column for basis in roles.bases.values() for column in basis)]
    place_of.update({name: len(names) + i for i, (name, _) in enumerate(blocks)})
    width = len(names) + len(blocks)
    require_memory(
        2.0 * len(rows) * width,
        f"A design of {len(rows):,} rows by {width:,} columns",
        "Use fewer knots, or FrailtyEncoder for text columns with many values.",
    )
    sources = np.array(
        [i for i, name in enumerate(frame.columns.tolist()) if name in place_of], int
    )
    destinations = np.array([place_of[name] for name in frame.columns.values[sources]], int)
    dense = np.empty((len(rows), width))
    gather(read_numbers(frame, sources), rows, destinations, dense)
    for column, codes in dummies:
        column.fill(dense, codes)
    return dense, names, sources, destinations, tuple(column for column, _ in dummies)


def _scales(moments: Moments, count: int) -> tuple[Floats, Floats]:
    """Return each column's sd, and its typical step in those units.

    The step of a two-valued column is half the gap, or a rare dummy would get almost no prior.
    """
    scales = np.where(moments.constant, 1.0, moments.sd)[:count]
    half_gap = (moments.high - moments.low)[:count] / 2
    return scales, np.where(moments.two_valued[:count], half_gap / np.maximum(scales, 1e-300), 1.0)


def _refuse_extreme_scales(scales: Floats, names: list[str]) -> None:
    for place in np.flatnonzero(~((scales > 1e-100) & (scales < 1e100))):
        raise ValueError(
            f"Column {names[place]!r} has values too large or too small to square. Rescale it."
        )


def _basis_terms(roles: ColumnRoles, dense: Floats, moments: Moments, start: int) -> list[Term]:
    terms, source = [], start
    for name, columns in roles.bases.items():
        span = slice(source, source + len(columns))
        # The median column stands for the block: a nearly unpenalised one would swamp the sum.
        spread = max(1.0, float(np.sqrt(len(columns) * np.median(moments.sd[span] ** 2))))
        labels = tuple(c.position if c.label is None else c.label for _, c in columns)
        term = Term(name, start, start + len(columns), spread, labels)
        if len(columns) > len(dense) and (rotation := _row_space(dense[:, span])).size:
            term = replace(term, stop=start + rotation.shape[1], rotation=rotation)
        terms.append(term)
        start, source = term.stop, span.stop
    return terms


def _row_space(block: Floats) -> Floats:
    """Return an orthonormal basis of the rows of a wide block, at a cost that follows the rows."""
    variances, vectors = np.linalg.eigh(block @ block.T)
    kept = variances > 1e-11 * variances[-1]
    return block.T @ (vectors[:, kept] / np.sqrt(variances[kept]))


class _Frailties:
    """The frailty terms, smallest grouping first, with the training rows' codes."""

    def __init__(
        self, frame: pd.DataFrame, roles: ColumnRoles, rows: Ints, weights: Floats, start: int
    ) -> None:
        learned = {
            term: LabelCodes.learn(frame, [column], rows, term)
            for term, column in roles.groupings.items()
        }
        self.groupings = {term: labels for term, (labels, _) in learned.items()}
        self.terms: list[Term] = []
        self.slope_columns: list[str | None] = []
        shape = (len(rows), len(learned) + len(roles.slopes))
        self.codes, self.multipliers = np.empty(shape, dtype=np.int32), np.ones(shape)
        for grouping in sorted(learned, key=lambda term: len(self.groupings[term].labels)):
            labels, codes = learned[grouping]
            slopes = [(c.term, name) for name, c in roles.slopes if c.group == grouping]
            for name, slope in [(grouping, None), *slopes]:
                place, spread = len(self.terms), 1.0
                self.codes[:, place] = codes
                if slope is not None:
                    self.multipliers[:, place] = values = numeric_values(frame[slope])[rows]
                    spread = float(np.sqrt(np.average(values**2, weights=weights))) or 1.0
                stop = start + len(labels.labels)
                self.terms.append(Term(name, start, stop, spread, labels.labels, grouping))
                self.slope_columns.append(slope)
                start = stop
