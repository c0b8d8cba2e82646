"""The columns of a file that make up the outcome."""

import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sksurv_bayes import make_competing_target, make_interval_target, make_target
from sksurv_bayes._cli.console import UsageError
from sksurv_bayes._cli.inputs import as_numbers_if_all_are
from sksurv_bayes._design.targets import TIE_TOLERANCE
from sksurv_bayes._files import schema
from sksurv_bayes._files.errors import FileError, quote, quote_all
from sksurv_bayes._files.schema import Column, Kind
from sksurv_bayes._text import count
from sksurv_bayes._typing import Bools, Floats
from sksurv_bayes.exceptions import DataWarning

_KINDS: dict[str, Kind] = {
    "time": "non_negative",
    "event": "flag",
    "cause": "category",
    "lower": "non_negative",
    "upper": "upper_bound",
    "entry": "non_negative",
    "weights": "non_negative",
}
_FORMS = ({"time", "event"}, {"time", "cause"}, {"lower", "upper"})
FORMS_IN_WORDS = "--time and --event, or --time and --cause, or --lower and --upper"


@dataclass(frozen=True)
class OutcomeColumns:
    """Columns by their role, which is the name of their option."""

    columns: dict[str, Column]
    censored: str | None

    @classmethod
    def from_arguments(cls, arguments: Namespace) -> "OutcomeColumns | None":
        """Read the options, or return None if none of them is given."""
        names = {role: name for role in _KINDS if (name := getattr(arguments, role)) is not None}
        if arguments.event_value is not None and "event" not in names:
            raise UsageError("--event-value goes with --event.")
        if arguments.censored_value is not None and "cause" not in names:
            raise UsageError("--censored-value goes with --cause.")
        if not names:
            return None
        if set(names) - {"entry", "weights"} not in _FORMS:
            raise UsageError(f"Give {FORMS_IN_WORDS}.")
        columns = {role: Column(name, _KINDS[role]) for role, name in names.items()}
        if "event" in columns:
            columns["event"] = replace(columns["event"], event_value=arguments.event_value)
        return cls(columns, arguments.censored_value)

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "OutcomeColumns":
        """Undo `to_plain`."""
        columns = schema.from_plain(stored["columns"])
        return cls(dict(zip(stored["roles"], columns, strict=True)), stored["censored"])

    def to_plain(self, settled: list[Column]) -> dict[str, Any]:
        """Describe the outcome in the types of JSON, given its columns as they were read."""
        columns = schema.to_plain(settled)
        return {"roles": list(self.columns), "columns": columns, "censored": self.censored}

    def target(self, frame: pd.DataFrame) -> NDArray[Any]:
        """Build y from a table that is indexed by line."""
        found = {role: frame[column.name] for role, column in self.columns.items()}
        entry = found.get("entry")
        if "lower" in found:
            lower, upper = found["lower"], found["upper"]
            _refuse(_later(lower, upper), lower, "is after", upper)
            _check_entry(entry, lower, ~_later(upper, lower))
            return make_interval_target(lower, upper, entry)
        if "cause" in found:
            causes, censored = self._causes(found["cause"])
            _check_entry(entry, found["time"], causes != censored)
            return make_competing_target(found["time"], causes, entry, censored)
        _check_entry(entry, found["time"], found["event"].to_numpy() == 1)
        return make_target(found["time"], found["event"], entry)

    def weights(self, frame: pd.DataFrame) -> Floats | None:
        """Return the frequencies, if there are any."""
        column = self.columns.get("weights")
        return None if column is None else frame[column.name].to_numpy()

    def _causes(self, column: pd.Series) -> tuple[NDArray[Any], Any]:
        labels, censored = column.cat.categories.tolist(), self.censored or "0"
        if censored not in labels:
            message = (
                f"Column {quote(column.name)} never holds {quote(censored)}, so no row is "
                f"censored. Name the label of no event in --censored-value: {quote_all(labels)}."
            )
            if self.censored is None:
                raise FileError(message)
            warnings.warn(message, DataWarning, stacklevel=2)
        *values, marker = as_numbers_if_all_are([*labels, censored])
        return np.array(values)[column.cat.codes], marker


def _later(first: pd.Series, second: pd.Series) -> Bools:
    return first.to_numpy() > second.to_numpy() * (1 + TIE_TOLERANCE)


def _check_entry(entry: pd.Series | None, end: pd.Series, event: Bools) -> None:
    """Make the targets' own checks first, since here a row is known by its line."""
    if entry is not None:
        _refuse(_later(entry, end), entry, "is after", end)
        _refuse(event & ~_later(end, entry), entry, "leaves no time at risk before", end)


def _refuse(bad: Bools, first: pd.Series, relation: str, second: pd.Series) -> None:
    if bad.any():
        at = bad.argmax()
        raise FileError(
            f"Line {first.index[at]}: {first.iloc[at]:g} in column {quote(first.name)} {relation} "
            f"{second.iloc[at]:g} in column {quote(second.name)} ({count(bad.sum(), 'row')} in "
            "all). Check that the options are not swapped, or correct those rows."
        )
