"""Gaussian group effects: frailties and random slopes."""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._terms.labels import LabelCodes
from sksurv_bayes._terms.variables import Variable


@dataclass(frozen=True)
class Frailty:
    """A `Term` with a block of intercepts, and one for each of `slopes`, which are by name.

    Each block has a coefficient a group, and an sd of its own. A single slope may be `correlated`
    with the intercept. A new group's intercept has `unrelated_sd` times the sd.
    """

    name: str
    inputs: tuple[str, ...]
    groups: LabelCodes
    slopes: dict[str, Variable]
    correlated: bool = False
    unrelated_sd: float = 1.0

    @property
    def kind(self) -> str:
        return "frailty"

    @property
    def variables(self) -> tuple[Variable | LabelCodes, ...]:
        return (self.groups, *self.slopes.values())

    @property
    def multipliers(self) -> dict[str, Variable | None]:
        """What multiplies each block's levels, which for the intercepts is nothing."""
        return {self.name: None, **self.slopes}


def check_correlated(correlated: object, n_slopes: int) -> None:
    """Refuse a correlation that has no one slope to belong to."""
    if not isinstance(correlated, bool | np.bool_):
        raise ValueError(f"correlated must be True or False; got {correlated!r}.")
    if correlated and n_slopes != 1:
        raise ValueError(
            f"A correlation is between the intercept and one slope, but there are {n_slopes} "
            "slopes. Give slope= one column."
        )


def frailty_name(group: str, slope: str | None = None) -> str:
    """Name the block of intercepts, or that of a slope."""
    return f"frailty({group})" if slope is None else f"frailty({group}):{slope}"
