"""Find the mode of the coefficients at fixed sds, with as few Hessians as possible."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sksurv_bayes._inference.factor import Factor
from sksurv_bayes._inference.model import LatentModel, Position
from sksurv_bayes._inference.penalty import Penalty, Quadratic
from sksurv_bayes._likelihoods.base import Hessian
from sksurv_bayes._typing import Floats

# An old Hessian serves while each step cuts the decrement to this share of the last.
_GOOD_PROGRESS = 0.3
# Until some coefficient has moved this far, a new Hessian would be no better than the old.
_SHORT_WAY = 0.1
_SUFFICIENT_GAIN = 1e-4
_MOST_STEP_CUTS = 40

Factorise = Callable[[Hessian, Floats], Factor]
# A move, the fall in the gradient over it divided by their product, and that product.
Secant = tuple[Floats, Floats, float]


@dataclass(frozen=True)
class Mode:
    """Where Newton's method stopped, with the Hessian there and the small step that was left."""

    position: Position
    hessian: Hessian
    factor: Factor
    prior: Quadratic
    step: Floats
    decrement: float  # The step's length, in posterior sds.
    n_iterations: int
    n_hessians: int
    converged: bool

    @property
    def coefficients(self) -> Floats:
        """The mode."""
        return self.position.coefficients + self.step

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation of log p(y | sds)."""
        peak = self.position.value + self.prior.value + 0.5 * self.decrement**2 * self.converged
        return peak - 0.5 * self.factor.log_determinant


def find_mode(
    model: LatentModel,
    penalty: Penalty,
    factorise: Factorise,
    position: Position,
    guide: Hessian | Factor | None,
    *,
    tol: float,
    max_iter: int,
) -> Mode:
    """Climb from `position`. The first steps may follow an earlier Hessian, or its factor.

    Between Hessians, BFGS updates keep the steps good. The last Hessian is always taken at the
    final position.
    """
    prior = penalty.at(position)
    hessian = model.hessian(position) if guide is None else None
    n_hessians = int(guide is None)
    first = guide or hessian
    assert first is not None
    factor = factorise(first, prior.precision) if isinstance(first, Hessian) else first
    gradient = position.gradient + prior.gradient
    secants: list[Secant] = []
    last_decrement, iteration, stuck = np.inf, 0, False
    travelled = 0.0 if guide is None or isinstance(guide, Hessian) else _SHORT_WAY
    while True:
        step = _quasi_newton_step(factor, secants, gradient)
        decrement = math.sqrt(max(float(gradient.dot(step)), 0.0))
        finished = decrement <= tol or iteration >= max_iter or stuck
        outdated = travelled > _SHORT_WAY and not decrement <= _GOOD_PROGRESS * last_decrement
        if hessian is None and (finished or outdated):
            hessian, n_hessians = model.hessian(position), n_hessians + 1
            factor, secants, travelled = factorise(hessian, prior.precision), [], 0.0
            stuck = stuck and decrement <= tol
            continue
        # The margin spares a new Hessian that merely measures the same small step anew.
        if hessian is not None and (finished or decrement <= 2 * tol):
            converged = decrement <= max(2 * tol, stuck * _rounding(position) ** 0.5)
            step = step if converged else np.zeros_like(step)
            return Mode(
                position, hessian, factor, prior, step, decrement, iteration, n_hessians, converged
            )
        iteration += 1
        better = _line_search(model, position, prior, step, decrement**2)
        if better is None:
            stuck = True
            continue
        move = better.coefficients - position.coefficients
        position, prior, hessian, last_decrement = better, penalty.at(better), None, decrement
        travelled += float(np.abs(move).max())
        before, gradient = gradient, position.gradient + prior.gradient
        fall = before - gradient
        if (bend := float(move.dot(fall))) > 0:
            secants.append((move, fall / bend, bend))


def _quasi_newton_step(factor: Factor, secants: list[Secant], gradient: Floats) -> Floats:
    """Apply the factor's inverse, updated by BFGS with each move and its fall in gradient."""
    shares = []
    for move, fall, _ in reversed(secants):
        shares.append(float(move.dot(gradient)))
        gradient = gradient - shares[-1] * fall
    step = factor.solve(gradient)
    for move, fall, bend in secants:
        step += (shares.pop() / bend - float(fall.dot(step))) * move
    return step


def _line_search(
    model: LatentModel, position: Position, prior: Quadratic, step: Floats, slope: float
) -> Position | None:
    length = 1.0
    for cut in range(_MOST_STEP_CUTS):
        trial = model.position(position.coefficients + length * step)
        gain = trial.value - position.value + prior.change(length * step)
        good = gain >= _SUFFICIENT_GAIN * length * slope - _rounding(position)
        if good and math.isfinite(gain + trial.gradient.sum()):
            return trial
        length *= 0.5 if cut < 2 else 0.2
    return None


def _rounding(position: Position) -> float:
    """Bound the noise in the log likelihood, below which a gain cannot be seen."""
    return 1e-12 * (1 + abs(position.value))
