"""Where each effect sits in the vector of coefficients, and the rows that multiply it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sksurv_bayes._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Term:
    """Coefficients that are independent Normal(0, sd²), with one sd.

    `spread` is the typical size of the term's effect on the log hazard when its sd is 1.
    A frailty has a `grouping` and a label a level. A block with more columns than rows is
    fitted in the span of its rows, whose orthonormal basis is `rotation`.
    """

    name: str
    start: int
    stop: int
    spread: float = 1.0
    labels: tuple[Any, ...] = ()
    grouping: str | None = None
    rotation: Floats | None = None

    @property
    def span(self) -> slice:
        """The term's place among the effects."""
        return slice(self.start, self.stop)

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.stop - self.start


@dataclass(frozen=True)
class Layout:
    """The effects in order: linear, the smooths' trends, basis terms, then frailty levels.

    Frailties are ordered by their number of levels, so the largest grouping comes last.
    Linear and trend columns are divided by `scales`. `spreads` is what a default prior takes
    for a typical step of each, after that division.
    """

    linear_names: tuple[str, ...]
    trend_names: tuple[str, ...]
    scales: Floats
    spreads: Floats
    terms: tuple[Term, ...]

    @property
    def n_unpenalised(self) -> int:
        """The number of linear and trend columns."""
        return len(self.scales)

    @cached_property
    def frailties(self) -> tuple[Term, ...]:
        """The terms that are stored as level codes."""
        return tuple(term for term in self.terms if term.grouping is not None)

    @property
    def n_effects(self) -> int:
        """The number of coefficients in the log hazard."""
        return self.terms[-1].stop if self.terms else self.n_unpenalised

    @property
    def n_dense(self) -> int:
        """The number of coefficients that belong to columns of numbers."""
        return self.frailties[0].start if self.frailties else self.n_effects

    @property
    def largest_grouping(self) -> tuple[Term, ...]:
        """The intercepts and slopes of the grouping with the most levels."""
        return tuple(t for t in self.frailties if t.grouping == self.frailties[-1].grouping)


@dataclass(frozen=True)
class Rows:
    """A table as arrays. `codes`, `multipliers` and `new_labels` have a column a frailty term.

    A code counts within its term, and is -1 for a new group. New groups with the same label
    have the same number in `new_labels`. `beyond_span` holds, for a rotated term, the part of
    each row that no training row says anything about.
    """

    dense: Floats
    codes: Ints
    multipliers: Floats
    offset: Floats
    strata: Ints
    new_labels: Ints
    beyond_span: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.dense)

    def take(self, rows: Any) -> "Rows":
        """Return the given rows: a slice, positions or a mask."""
        return Rows(
            self.dense[rows],
            self.codes[rows],
            self.multipliers[rows],
            self.offset[rows],
            self.strata[rows],
            self.new_labels[rows],
            {name: block[rows] for name, block in self.beyond_span.items()},
        )

    def by_stratum(self) -> list[tuple[int, Ints]]:
        """List each stratum that occurs, with the positions of its rows."""
        order = np.argsort(self.strata, kind="stable")
        strata, starts = np.unique(self.strata[order], return_index=True)
        return list(zip(strata.tolist(), np.split(order, starts[1:]), strict=True))
