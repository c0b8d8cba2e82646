"""Columns of labels (dummies, strata, frailty levels) and the codes that stand for them."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._tables import describe_rows, factorize_labels
from sksurv_bayes._terms.names import decode_levels, encode_levels
from sksurv_bayes._typing import Ints


@dataclass(frozen=True)
class LabelCodes:
    """The labels that occurred in training, in the order of their codes.

    With several `columns` a label is a tuple. A frailty's column is `tagged`, and is known to
    users by the `title` of its term.
    """

    columns: tuple[str, ...]
    labels: tuple[Any, ...]
    title: str
    tagged: bool = False

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, columns: list[str], rows: Ints, term: str | None = None
    ) -> tuple["LabelCodes", Ints]:
        """Find the labels that occur in `rows`, and return them with those rows' codes."""
        title = term or ", ".join(columns)
        codes, labels = _factorize(frame, tuple(columns), tagged=term is not None)
        _refuse_missing(codes, title)
        codes = codes[rows]
        if len(rows) < len(frame):
            used, codes = np.unique(codes, return_inverse=True)
            labels = [labels[code] for code in used]
        return cls(tuple(columns), tuple(labels), title, term is not None), codes

    def known_codes(self, frame: pd.DataFrame, kind: str) -> Ints:
        """Look up each row's label, which must have occurred in training."""
        codes, labels = _factorize(frame, self.columns, tagged=self.tagged)
        _refuse_missing(codes, self.title)
        known = self._look_up(labels)[codes]
        if (known < 0).any():
            unseen = [label for label in labels if label not in self._index]
            raise ValueError(
                f"Column {self.title!r} has the {kind} {', '.join(map(repr, unseen[:5]))} "
                f"({describe_rows(known < 0)}), which the training rows did not have. They had "
                f"{list(self.labels[:8])}{' and more' if len(self.labels) > 8 else ''}. Map it "
                "to one of those, refit with it, or model the column with FrailtyEncoder."
            )
        return known

    def codes_or_new(self, frame: pd.DataFrame) -> tuple[Ints, Ints]:
        """Look up each row's label. A new one gets -1, and a number made from the label alone."""
        codes, labels = _factorize(frame, self.columns, tagged=False)
        known = self._look_up(labels)
        numbers = np.zeros(len(known), dtype=np.int64)
        for new in np.flatnonzero(known[:-1] < 0):
            label = decode_levels([labels[new]])[0] if self.tagged else labels[new]
            numbers[new] = zlib.crc32(ascii(label).encode())
        return known[codes], numbers[codes]

    @cached_property
    def _index(self) -> dict[Any, int]:
        """Each label's code. A frailty's are found by their tags, which saves decoding a batch."""
        keys = encode_levels(self.labels) if self.tagged else self.labels
        return {key: code for code, key in enumerate(keys)}

    def _look_up(self, labels: list[Any]) -> Ints:
        # The last entry is the one that a missing label's code, -1, picks.
        return np.array([*map(self._index.get, labels, repeat(-1)), -1])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_index"}


def _factorize(
    frame: pd.DataFrame, columns: tuple[str, ...], *, tagged: bool
) -> tuple[Ints, list[Any]]:
    each = [factorize_labels(frame[column]) for column in columns]
    if len(each) == 1:
        codes, labels = each[0]
        return codes, decode_levels(map(str, labels)) if tagged else labels  # type: ignore[arg-type]
    for column, (codes, _) in zip(columns, each, strict=True):
        _refuse_missing(codes, column)
    combinations, codes = np.unique(
        np.column_stack([codes for codes, _ in each]), axis=0, return_inverse=True
    )
    tuples = [tuple(each[i][1][code] for i, code in enumerate(row)) for row in combinations]
    return codes.ravel(), tuples


def _refuse_missing(codes: Ints, title: str) -> None:
    if (codes < 0).any():
        raise ValueError(
            f"Column {title!r} has missing values (NaN in {describe_rows(codes < 0)}). Give those "
            "rows a label such as 'unknown', put an imputer before this step, or drop them."
        )
