"""Gaussian group effects: frailties and random slopes."""

from dataclasses import dataclass

from sksurv_bayes._terms.labels import LabelCodes
from sksurv_bayes._terms.variables import Variable


@dataclass(frozen=True)
class Frailty:
    """A `Term` with a block of intercepts, and one for each of `slopes`, which are by name.

    Each block has a coefficient a group, and an sd of its own.
    """

    name: str
    inputs: tuple[str, ...]
    groups: LabelCodes
    slopes: dict[str, Variable]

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


def frailty_name(group: str, slope: str | None = None) -> str:
    """Name the block of intercepts, or that of a slope."""
    return f"frailty({group})" if slope is None else f"frailty({group}):{slope}"
