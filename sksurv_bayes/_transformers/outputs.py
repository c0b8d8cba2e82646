"""What a transformer puts in the place of some columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Protocol

import pandas as pd

from sksurv_bayes._tables import numeric_matrix
from sksurv_bayes._terms.basis import Basis
from sksurv_bayes._transformers.fingerprint import Fingerprint, fit_fingerprint
from sksurv_bayes._transformers.names import Origin, format_block
from sksurv_bayes._typing import Floats


class Output(Protocol):
    """A fitted term as columns: a frozen dataclass of plain data.

    It knows its inputs by position. The `names` that its methods take are those of all inputs.
    """

    @property
    def replaces(self) -> list[int]:
        """The positions of the input columns that it takes the place of."""

    def sources(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Map each of its term names to the input columns read."""

    def output_names(self, names: Sequence[str]) -> list[str]:
        """Name its columns."""

    def encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Compute its columns, with the index of ``frame`` and any names."""


@dataclass(frozen=True)
class BasisOutput:
    """The `Output` of a `Basis`, which was fitted on `n_rows`.

    Names record sds that count every row once. `scales` has them, unless the basis's own are those.
    """

    replaces: list[int]
    basis: Basis
    fingerprint: Fingerprint | None
    n_rows: int
    scales: Floats | None

    def sources(self, names: Sequence[str]) -> dict[str, list[str]]:
        inputs = [names[position] for position in self.replaces]
        return {self.basis.term_name(inputs): inputs}

    def output_names(self, names: Sequence[str]) -> list[str]:
        ((term, inputs),) = self.sources(names).items()
        origin = Origin(self.basis.kind, term, tuple(inputs))
        scales = (self.basis.scales if self.scales is None else self.scales).tolist()
        output: list[str] = []
        for name, blocks in groupby(self.basis.blocks(inputs), lambda block: block.name):
            roles, labels = zip(*((b.role, one) for b in blocks for one in b.labels), strict=True)
            own = scales[len(output) : len(output) + len(labels)]
            named = list(labels) if isinstance(labels[0], str) else None
            output += format_block(name, roles.count("trend"), own, self.n_rows, named, origin)
        return output

    def encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.marked(self.basis.evaluate(numeric_matrix(frame, self.replaces).T), frame.index)

    def marked(self, columns: Floats, index: pd.Index) -> pd.DataFrame:
        """Give the basis's values their fingerprint, and make them a table."""
        if self.fingerprint is not None:
            self.fingerprint.apply(columns)
        return pd.DataFrame(columns.T, index=index, copy=False)


def fit_basis(
    fit: Callable[..., tuple[Basis, Floats]],
    frame: pd.DataFrame,
    positions: list[int],
    weights: Floats | None,
    **options: Any,
) -> tuple[Output, pd.DataFrame]:
    """Call a basis's fitting function on some columns; return the output and its training table."""
    names = frame.columns[positions].tolist()
    values = numeric_matrix(frame, positions).T
    if weights is None or weights.all():
        basis, columns = fit(names, values, weights, **options)
    else:
        basis, _ = fit(names, values[:, weights > 0], weights[weights > 0], **options)
        columns = basis.evaluate(values)
    # A ridge leaves outliers out of its sds.
    scales = None if weights is None and basis.kind != "ridge" else columns.std(axis=1)
    output = BasisOutput(positions, basis, fit_fingerprint(columns), len(frame), scales)
    return output, output.marked(columns, frame.index)
