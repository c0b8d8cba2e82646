"""The fitted recipe that turns a table into arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sksurv_bayes._design.labels import LabelCodes
from sksurv_bayes._design.layout import Layout, Rows
from sksurv_bayes._tables import numeric_values
from sksurv_bayes._typing import Floats, Ints


@dataclass(frozen=True)
class Dummies:
    """A text column whose labels after the first fill the dense columns from `start` on."""

    codes: LabelCodes
    start: int

    def fill(self, dense: Floats, codes: Ints) -> None:
        """Write the 0/1 columns."""
        dense[:, self.start : self.start + len(self.codes.labels) - 1] = 0.0
        rows = np.flatnonzero(codes)
        dense[rows, self.start + codes[rows] - 1] = 1.0


@dataclass(frozen=True)
class Encoding:
    """The table's columns at `sources` go to the dense columns at `destinations`.

    Dense columns then lose `centres` and are multiplied by `multipliers`. `slope_columns` has
    an entry a frailty term: the column that multiplies its levels, or None for intercepts.
    """

    layout: Layout
    sources: Ints
    destinations: Ints
    dummies: tuple[Dummies, ...]
    centres: Floats
    multipliers: Floats
    groupings: dict[str, LabelCodes]
    slope_columns: tuple[str | None, ...]
    strata: LabelCodes | None
    offset_column: str | None
    offset_centre: float

    @property
    def n_strata(self) -> int:
        """The number of baselines."""
        return 1 if self.strata is None else len(self.strata.labels)

    def encode(self, frame: pd.DataFrame) -> Rows:
        """Turn a table with the training columns into arrays."""
        n_rows, frailties = len(frame), self.layout.frailties
        dense: Floats = np.empty((n_rows, len(self.centres)), order="F")  # As pandas keeps columns.
        dense[:, self.destinations] = read_numbers(frame, self.sources)
        for dummies in self.dummies:
            dummies.fill(dense, dummies.codes.known_codes(frame, "level"))
        dense -= self.centres
        dense *= self.multipliers
        dense, beyond_span = rotate_wide_terms(dense, self.layout)

        codes, new_labels = np.empty((2, n_rows, len(frailties)), dtype=np.int64)
        multipliers = np.ones((n_rows, len(frailties)))
        found = {name: labels.codes_or_new(frame) for name, labels in self.groupings.items()}
        for place, (term, slope) in enumerate(zip(frailties, self.slope_columns, strict=True)):
            codes[:, place], new_labels[:, place] = found[str(term.grouping)]
            if slope is not None:
                multipliers[:, place] = numeric_values(frame[slope])
        offset: Floats = np.zeros(n_rows)
        strata: Ints = np.zeros(n_rows, dtype=np.int64)
        if self.offset_column is not None:
            offset = numeric_values(frame[self.offset_column]) - self.offset_centre
        if self.strata is not None:
            strata = self.strata.known_codes(frame, "stratum")
        return Rows(dense, codes, multipliers, offset, strata, new_labels, beyond_span)


def read_numbers(frame: pd.DataFrame, positions: Ints) -> Floats:
    """Read numeric columns as finite float64, without a copy where pandas allows it."""
    if not len(positions):
        return np.empty((len(frame), 0))
    whole = len(positions) == frame.shape[1]
    values = (frame if whole else frame.take(positions, axis=1)).to_numpy()
    if values.dtype.kind in "biuf":
        values = values.astype(np.float64, copy=False)
        if np.isfinite(values).all():
            return values
    return np.array([numeric_values(frame.iloc[:, position]) for position in positions]).T


def rotate_wide_terms(dense: Floats, layout: Layout) -> tuple[Floats, dict[str, Floats]]:
    """Project each rotated term on the span of its training rows, and keep what lies beyond."""
    if dense.shape[1] == layout.n_dense:
        return dense, {}
    beyond_span: dict[str, Floats] = {}
    blocks, start = [dense[:, : layout.n_unpenalised]], layout.n_unpenalised
    for term in layout.terms:
        if term.grouping is None:
            width = term.size if term.rotation is None else len(term.rotation)
            block = dense[:, start : start + width]
            start += width
            if term.rotation is not None:
                projected = block @ term.rotation
                beyond_span[term.name] = block - projected @ term.rotation.T
                block = projected
            blocks.append(block)
    return np.hstack(blocks), beyond_span
