"""What answers ask of a fitted baseline hazard."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from sksurv_bayes._typing import Floats, Ints


@dataclass(frozen=True)
class BaselineInputs:
    """The joint draws that a baseline depends on, with a column a draw.

    `remoteness` is a draw's squared distance from its Gaussian's mean, over the average of that,
    less 1.
    """

    core: Floats
    anchors: Ints
    normals: Callable[[int], Floats]  # So many rows of the stratum's own standard normal noise.
    remoteness: Floats | float = 0.0


class Curves(Protocol):
    """Draws of one stratum's baseline. Results have a row a time and a column a draw."""

    def cumulative_hazard(self, times: Floats) -> Floats:
        """Evaluate the cumulative hazard, which is right-continuous and never falls."""

    def hazard(self, times: Floats) -> Floats:
        """Evaluate the hazard; for a step baseline, its mean rate between steps."""


class Baseline(Protocol):
    """The posterior of the baseline hazard, given the coefficients."""

    @property
    def is_step(self) -> bool:
        """Whether the cumulative hazard is constant between `break_times`."""

    def break_times(self, stratum: int) -> Floats:
        """Return the times between which the hazard is smooth, in order."""

    def draw(self, stratum: int, inputs: BaselineInputs) -> Curves:
        """Draw the stratum's baseline jointly with the coefficients."""
