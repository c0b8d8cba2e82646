"""Variables of labels (dummies, strata, frailty levels) and the codes that stand for them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from sksurv_bayes._tables import describe_rows
from sksurv_bayes._terms.level_tags import decode_levels, encode_levels
from sksurv_bayes._terms.variables import Table, Variable, refuse_missing_labels
from sksurv_bayes._typing import Ints


@dataclass(frozen=True)
class LabelCodes:
    """The labels that occurred in training, in the order of their codes.

    With several `variables` a label is a tuple. Users know them by their `title`. The column
    that a FrailtyEncoder makes is `tagged`.
    """

    variables: tuple[Variable, ...]
    labels: tuple[Any, ...]
    title: str
    tagged: bool = False

    @classmethod
    def learn(
        cls, table: Table, variables: Sequence[Variable], tagged_as: str | None = None
    ) -> tuple["LabelCodes", Ints]:
        """Find the labels that occur in the table's rows, and return them with the rows' codes."""
        title = tagged_as or ", ".join(one.name for one in variables)
        codes, labels = _factorize(table, variables)
        refuse_missing_labels(codes, title)
        codes = table.chosen(codes)
        if len(table) < len(table.frame):
            used, codes = np.unique(codes, return_inverse=True)
            labels = [labels[code] for code in used]
        if tagged_as:
            labels = decode_levels(map(str, labels))
        return cls(tuple(variables), tuple(labels), title, bool(tagged_as)), codes

    def known_codes(self, table: Table, kind: str) -> Ints:
        """Look up each row's label, which must have occurred in training."""
        codes, labels = _factorize(table, self.variables)
        refuse_missing_labels(codes, self.title)
        known = self._look_up(labels)[table.chosen(codes)]
        if (known < 0).any():
            unseen = [label for label in labels if label not in self._index]
            raise ValueError(
                f"Column {self.title!r} has the {kind} {', '.join(map(repr, unseen[:5]))} "
                f"({describe_rows(known < 0)}), which the training rows did not have. They had "
                f"{list(self.labels[:8])}{' and more' if len(self.labels) > 8 else ''}. Map it "
                "to one of those, refit with it, or model the column as a frailty."
            )
        return known

    def codes_or_new(self, table: Table) -> tuple[Ints, Ints]:
        """Look up each row's label. A new one gets -1, and a number made from the label alone."""
        codes, labels = _factorize(table, self.variables)
        known, codes = self._look_up(labels), table.chosen(codes)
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


def _factorize(table: Table, variables: Sequence[Variable]) -> tuple[Ints, list[Any]]:
    each = [table.labels(one) for one in variables]
    if len(each) == 1:
        return each[0]
    for variable, (codes, _) in zip(variables, each, strict=True):
        refuse_missing_labels(codes, variable.name)
    combinations, codes = np.unique(
        np.column_stack([codes for codes, _ in each]), axis=0, return_inverse=True
    )
    tuples = [tuple(each[i][1][code] for i, code in enumerate(row)) for row in combinations]
    return codes.ravel(), tuples
