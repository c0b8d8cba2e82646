"""The scikit-learn shell that every term transformer shares."""

import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksurv_bayes._tables import (
    as_polars,
    numeric_matrix,
    numeric_values,
    read_table,
    resolve_columns,
)
from sksurv_bayes._terms.assembly import Layout, column_index, join_columns, plan_layout
from sksurv_bayes._terms.fingerprint import Fingerprint, fit_fingerprint
from sksurv_bayes._terms.names import format_block, parse_column
from sksurv_bayes._typing import Floats
from sksurv_bayes.exceptions import DataWarning


class Term(Protocol):
    """A fitted term: a frozen dataclass of plain data."""

    @property
    def replaces(self) -> list[int]:
        """The positions of the input columns that its output takes the place of."""

    def sources(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Map each of its term names to the input columns read, given all input names."""

    def output_names(self, names: Sequence[str]) -> list[str]:
        """Name its output columns, given all input names."""

    def encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Compute its output, with the index of ``frame`` and any column names."""


class Basis(Protocol):
    """A fitted map from numeric columns to a whitened block: a frozen dataclass of plain data."""

    @property
    def n_trend(self) -> int:
        """The number of leading columns that are not penalised."""

    @property
    def scales(self) -> Floats:
        """Each output column's standard deviation over the training rows."""

    def term_name(self, columns: Sequence[str]) -> str:
        """Name the term, given the names of its input columns."""

    def evaluate(self, values: Floats) -> Floats:
        """Map (input columns, rows) to a new array of (output columns, rows)."""


@dataclass(frozen=True)
class BlockTerm:
    """The `Term` made of a `Basis`. If `labelled`, each output column stands for one input."""

    replaces: list[int]
    basis: Basis
    fingerprint: Fingerprint | None
    n_rows: int
    labelled: bool = False

    def sources(self, names: Sequence[str]) -> dict[str, list[str]]:
        columns = [names[position] for position in self.replaces]
        return {self.basis.term_name(columns): columns}

    def output_names(self, names: Sequence[str]) -> list[str]:
        ((term, columns),) = self.sources(names).items()
        scales, labels = self.basis.scales.tolist(), columns if self.labelled else None
        return format_block(term, self.basis.n_trend, scales, self.n_rows, labels)

    def encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.finish(self.basis.evaluate(read_numbers(frame, self.replaces)), frame.index)

    def finish(self, block: Floats, index: pd.Index) -> pd.DataFrame:
        if self.fingerprint is not None:
            self.fingerprint.apply(block)
        return pd.DataFrame(block.T, index=index, copy=False)


def fit_block(
    frame: pd.DataFrame, positions: list[int], basis: Basis, block: Floats, labelled: bool = False
) -> tuple[Term, pd.DataFrame]:
    """Make a term and its training output from a basis and its values on the training rows."""
    term = BlockTerm(positions, basis, fit_fingerprint(block), len(frame), labelled)
    return term, term.finish(block, frame.index)


def warn_if_unpenalised(basis: Basis, columns: list[str]) -> None:
    """Warn of a smooth whose columns have too few distinct values for it to bend."""
    if basis.n_trend == len(basis.scales):
        outcome = "only its unpenalised part, and no sd" if basis.scales.any() else "no effect"
        warnings.warn(
            f"There are too few distinct values in {' and '.join(map(repr, columns))} for a "
            f"smooth, so {basis.term_name(columns)!r} has {outcome}. Use a linear effect instead.",
            DataWarning,
            stacklevel=2,
        )


def read_numbers(frame: pd.DataFrame, positions: list[int]) -> Floats:
    """Return finite numbers as (columns, rows), possibly a view of the input."""
    if len(positions) == 1:
        return numeric_values(frame[frame.columns[positions[0]]])[None]
    return numeric_matrix(frame.iloc[:, positions]).T


def check_integer(value: Any, argument: str, least: int, most: int) -> None:
    """Refuse a parameter that is not a whole number in the given range."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        raise ValueError(f"{argument} must be an integer from {least} to {most}; got {value!r}.")


class TermTransformer(TransformerMixin, BaseEstimator, ABC):
    """Replaces some columns of a table by terms, and passes the others through."""

    n_features_in_: int

    @abstractmethod
    def _fit_terms(self, frame: pd.DataFrame) -> list[tuple[Term, pd.DataFrame]]:
        """Check the parameters, and return each fitted term with its training output."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the terms from the training rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The training table.
        y : ignored
            Present for use in a Pipeline.

        Returns
        -------
        self
            The fitted transformer.
        """
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Learn the terms and return the transformed training table.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The training table.
        y : ignored
            Present for use in a Pipeline.

        Returns
        -------
        DataFrame
            X with each term in the place of its columns.
        """
        return self._assemble(*self._fit(X))

    def transform(self, X: Any) -> pd.DataFrame:
        """Replace the terms' columns, and pass the others through.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            A table with the columns seen in `fit`.

        Returns
        -------
        DataFrame
            X with each term in the place of its columns.
        """
        if not self.__sklearn_is_fitted__():  # check_is_fitted is slow beside a one-row transform
            check_is_fitted(self)
        frame = read_table(self, X, reset=False)
        return self._assemble(frame, [term.encode(frame) for term in self._terms])

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of the output columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input columns. They must equal `feature_names_in_` if that is set.

        Returns
        -------
        ndarray of str
            The names, which say which term each column belongs to.
        """
        check_is_fitted(self)
        if input_features is None:
            return np.array(self._output_names, dtype=object)
        names = list(input_features)
        if names != list(getattr(self, "feature_names_in_", names)):
            raise ValueError("input_features is not equal to feature_names_in_")
        if len(names) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(names)}"
            )
        return np.array(_output_names(self._terms, self._layout, names), dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "term_columns_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = []  # the output is a table of mixed types
        return tags

    def _chosen_positions(self, frame: pd.DataFrame, columns: Any, argument: str) -> list[int]:
        """Resolve columns that the user listed, none of which may be a term's output."""
        chosen = resolve_columns(frame, columns, argument)
        for name in chosen:
            if (column := parse_column(name)) is not None:
                raise ValueError(
                    f"Column {name!r} already belongs to the term {column.term!r}. Give "
                    f"{type(self).__name__} raw columns, by name: earlier terms shift positions."
                )
        position = {name: index for index, name in enumerate(frame.columns.tolist())}
        return [position[name] for name in chosen]

    def _fit(self, X: Any) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        self.__dict__.pop("term_columns_", None)  # a failed refit must not leave a half-old state
        frame = read_table(self, X, reset=True)
        fitted = self._fit_terms(frame)
        names = frame.columns.tolist()
        self._terms = [term for term, _ in fitted]
        self._layout = plan_layout([term.replaces for term in self._terms], len(names))
        self._output_names = _output_names(self._terms, self._layout, names)
        sources = [item for term in self._terms for item in term.sources(names).items()]
        _refuse_repeated_terms([term for term, _ in sources], names)
        self.term_columns_ = dict(sources)
        return frame, [output for _, output in fitted]

    def _assemble(self, frame: pd.DataFrame, outputs: list[pd.DataFrame]) -> Any:
        table = join_columns(frame, outputs, self._layout)
        table.columns = column_index(tuple(self._output_names)).view()
        chosen = getattr(self, "_sklearn_output_config", {})
        if chosen.get("transform", get_config()["transform_output"]) == "polars":
            return as_polars(table)  # scikit-learn's own conversion needs pyarrow
        return table


def raw_columns(frame: pd.DataFrame) -> list[tuple[int, str]]:
    """List the position and name of each column that no earlier term has made."""
    names = frame.columns.tolist()
    return [(position, name) for position, name in enumerate(names) if parse_column(name) is None]


def _output_names(terms: list[Term], layout: Layout, names: list[str]) -> list[str]:
    output: list[str] = []
    for part in layout:
        output += terms[part].output_names(names) if isinstance(part, int) else names[slice(*part)]
    return output


def _refuse_repeated_terms(new_terms: list[str], names: list[str]) -> None:
    earlier = {column.term for column in map(parse_column, names) if column is not None}
    for term, count in Counter(new_terms).items():
        if count > 1 or term in earlier:
            raise ValueError(
                f"The table would have two terms called {term!r}. Give each RidgeBlock a name "
                "of its own, or rename one of the columns."
            )
