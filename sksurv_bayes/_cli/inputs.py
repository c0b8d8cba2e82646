"""Which columns a saved model needs from a file, and in which types.

A file's labels are text. A model's may be numbers, as they are when pandas reads the same file.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import get_tags

from sksurv_bayes._design.encoding import Encoding
from sksurv_bayes._files import schema
from sksurv_bayes._files.schema import Column
from sksurv_bayes._scoring.inputs import first_cause, first_step, input_names
from sksurv_bayes._tables import Label, column_names, factorize_labels
from sksurv_bayes._terms.variables import Variable


def as_numbers_if_all_are(labels: list[str]) -> list[Label]:
    """Turn labels into numbers, unless that would change the spelling of one, as of 007."""
    numbers = [_as_number(label) for label in labels]
    return list(labels) if any(isinstance(value, str) for value in numbers) else numbers


@dataclass(frozen=True)
class Inputs:
    """How to read a file for a model.

    `labels` has, for each column of labels, the model's label for each spelling that it knows.
    """

    columns: list[Column]
    labels: dict[str, dict[str, Label]]
    frailties: frozenset[str]
    imputes: bool
    named: bool

    @classmethod
    def of(cls, model: Any, notes: Any) -> "Inputs":
        """Take the types that `fit` settled, or else find them in the model's steps."""
        fitted = first_cause(model)
        parts = [part for step in fitted.steps for part in _steps_within(step)]
        named = input_names(model)
        names, encoding = (
            column_names(first_step(model)) if named is None else named,
            fitted.encoding,
        )
        frailties = {
            term.inputs[0]: list(term.groups.labels)
            for term in encoding.frailties
            if term.groups.variables[0].column is not None
        }
        encoded = {name: labels for part in parts for name, labels in _encoder_labels(part)}
        numbers, compared = _read_directly(encoding)
        open_ended = _by_raw_name(compared | encoded | frailties, names, but=numbers)
        closed = _by_raw_name(dict(_closed_labels(encoding)), names, but=numbers)
        if fitted.estimator.handle_unknown == "average":
            open_ended = closed | open_ended
        labels = {
            name: {str(label): label for label in found}
            for name, found in (closed | open_ended).items()
        }
        if notes is not None:
            columns = schema.from_plain(notes["columns"])
        else:
            flags = _by_raw_name(dict.fromkeys(_zero_one_columns(encoding)), names)
            columns = [
                _column(name, labels.get(name), name in open_ended, name in flags) for name in names
            ]
        imputes = any(hasattr(part, "missing_values") for part in parts)
        imputes |= get_tags(fitted.estimator).input_tags.allow_nan
        return cls(
            columns, labels, frozenset(_by_raw_name(frailties, names)), imputes, named is not None
        )

    def may_be_missing(self) -> set[str]:
        """Name the columns whose gaps are the model's business: all, if it takes or fills them."""
        return {column.name for column in self.columns if self.imputes or column.kind == "group"}

    def table(self, frame: pd.DataFrame) -> Any:
        """Turn the columns as they were read into the model's X."""
        X = {}
        for column in self.columns:
            values, known = frame[column.name], self.labels.get(column.name)
            if known is not None and column.kind == "flag":
                values = values.map({0.0: False, 1.0: True})
            elif known and not isinstance(next(iter(known.values())), str):
                spellings = values.cat.categories.tolist()
                labels = [known[text] if text in known else _as_number(text) for text in spellings]
                values = values.cat.rename_categories(pd.Index(labels, dtype=object))
            X[column.name] = values
        table = pd.DataFrame(X, index=frame.index, copy=False)
        return table if self.named else table.to_numpy()

    def new_groups(self, frame: pd.DataFrame) -> dict[str, int]:
        """Count, in each frailty's column, the rows whose label is missing or new to the model."""
        counts = {}
        for column in self.columns:
            if column.name in self.frailties and column.kind == "group":
                known, values = self.labels[column.name], frame[column.name].cat
                new = np.array([*(text not in known for text in values.categories.tolist()), True])
                counts[column.name] = int(new[values.codes].sum())
        return counts


def _as_number(text: str) -> Label:
    try:
        value = float(text) if "." in text else int(text)
    except ValueError:
        return text
    exact = str(value) == text and abs(value) < 2**63
    return value if exact and math.isfinite(value) else text


def _column(name: str, labels: dict[str, Label] | None, open_ended: bool, flag: bool) -> Column:
    if labels is None:
        return Column(name, "flag" if flag else "number")
    if all(isinstance(label, bool) for label in labels.values()):
        return Column(name, "flag")
    return Column(name, "group") if open_ended else Column(name, "category", tuple(labels))


def _steps_within(step: Any) -> Iterator[Any]:
    """Yield a fitted step and all the steps inside it."""
    yield step
    for attribute in ("steps", "transformers_", "transformer_list"):
        for _, inner, *_ in getattr(step, attribute, ()):
            yield from _steps_within(inner)


def _encoder_labels(step: Any) -> Iterator[tuple[str, list[Label]]]:
    """Yield the columns that an encoder or an imputer of another library took for labels."""
    categories = getattr(step, "categories_", None)
    if categories is None:
        filled = zip(column_names(step), getattr(step, "statistics_", ()), strict=False)
        categories = {name: [value] for name, value in filled if isinstance(value, str)}
    elif not isinstance(categories, dict):
        categories = dict(zip(column_names(step), categories, strict=False))
    for name, values in categories.items():
        yield name, factorize_labels(pd.Series(values, name=name))[1]


def _closed_labels(encoding: Encoding) -> Iterator[tuple[str, list[Label]]]:
    for codes in encoding.closed_labels:
        rows = codes.labels if len(codes.variables) > 1 else [(label,) for label in codes.labels]
        for variable, labels in zip(codes.variables, zip(*rows, strict=True), strict=True):
            if variable.column is not None:
                yield variable.column, list(labels)


def _read_directly(encoding: Encoding) -> tuple[set[str], dict[str, list[Label]]]:
    """Find the columns that a formula takes for numbers, and those that it compares with text."""
    numbers, compared = set(), dict[str, list[Label]]()
    read = [*(one for term in encoding.terms for one in term.variables), encoding.strata]
    for one in filter(None, [*read, *encoding.offsets]) if encoding.picks else ():
        computed = (
            [one] if isinstance(one, Variable) else [v for v in one.variables if not v.column]
        )
        for kind, name, *text in (leaf for variable in computed for leaf in variable.leaves()):
            if kind == "is":
                compared.setdefault(name, []).extend(text)
            else:
                numbers.add(name)
    return numbers, compared


def _zero_one_columns(encoding: Encoding) -> list[str]:
    """Name the linear effects whose training mean p and sd were those of a 0/1 column."""
    layout, size = encoding.layout, len(encoding.layout.linear_names)
    means, sds = encoding.centres[:size], layout.scales[:size]
    matches = np.isclose(sds**2, means * (1 - means), rtol=1e-9, atol=0)
    return [name for name, match in zip(layout.linear_names, matches, strict=True) if match]


def _by_raw_name(
    found: dict[str, Any], names: list[str], but: Collection[str] = ()
) -> dict[str, Any]:
    """Key by the raw table's columns, which a ColumnTransformer may have given prefixes."""
    raw, result = set(names), {}
    for name, value in found.items():
        rest = name
        while rest not in raw and "__" in rest:
            rest = rest.partition("__")[2]
        if rest in raw and name not in but:
            result[rest] = value
    return result
