"""Find a log density's peak, and trace its profile along each coordinate."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy.interpolate import CubicSpline

from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._typing import Bools, Floats

_LONGEST_STEP = 1.5
_NEAR_ENOUGH = 0.3  # In sds. The profiles find the rest.
_MOST_STEPS = 60
# A profile is followed until it has fallen this far: 3.2 sds, were it normal.
_DEPTH = 5.0
_POINTS_A_STEP = np.linspace(0, 1, 32, endpoint=False)
_TAIL = np.linspace(0, 1, 49)[1:] ** 2


class Probe(Protocol):
    """A log density at one point. The derivatives only steer, and may be approximate.

    Far out in a tail the density may raise FloatingPointError, and is then taken to be 0.
    """

    @property
    def log_density(self) -> float:
        """The value."""

    def slope(self) -> Floats:
        """Return the gradient."""

    def curvature(self) -> Floats:
        """Return a positive definite stand-in for minus the Hessian."""


AnyProbe = TypeVar("AnyProbe", bound=Probe)


def attempt(density: Callable[[Floats], AnyProbe], point: Floats) -> AnyProbe | None:
    """Evaluate the density, or return None where it overflows."""
    try:
        return density(point)
    except FloatingPointError:
        return None


def find_peak(density: Callable[[Floats], Probe], start: Floats) -> tuple[Floats, Probe]:
    """Climb by Newton steps. A coordinate that is near enough stays exactly where it is."""
    point, probe = start, density(start)
    for _ in range(_MOST_STEPS):
        slope, curvature = probe.slope(), probe.curvature()
        covariance = np.linalg.inv(curvature)
        moving = np.abs(covariance @ slope) > _NEAR_ENOUGH * np.sqrt(covariance.diagonal())
        if not moving.any():
            break
        step = np.zeros(len(point))
        step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], slope[moving])
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        for length in (1.0, 0.4, 0.1):
            trial = attempt(density, point + length * step)
            if trial is not None and trial.log_density > probe.log_density:
                point, probe = point + length * step, trial
                break
        else:
            break
    return point, probe


class Profile:
    """The log density along one coordinate, with the `partners` it depends on integrated out."""

    def __init__(
        self,
        density: Callable[[Floats], Probe],
        peak: tuple[Floats, Probe],
        covariance: Floats,
        axis: int,
        partners: Bools,
    ) -> None:
        self._density, self._axis, self._partners = density, axis, partners
        self._drift = covariance[axis] / covariance[axis, axis] * partners
        self._drift[axis] = 1.0
        self._ridge: dict[float, tuple[Floats, float]] = {}
        self._record(*peak)
        first_step = min(1.3 * float(np.sqrt(covariance[axis, axis])), 0.6)
        self.complete = all([self._walk(first_step), self._walk(-first_step)])
        self._refine()

    def marginal(self, log_prior: Callable[[Floats], Floats]) -> Marginal:
        """Interpolate the log likelihood, extend it, and put back the exact prior.

        Towards an sd of 0 a likelihood levels off, as a linear function of sd².
        """
        places, values = self._table()
        spline = CubicSpline(places, values - log_prior(places))
        inner = (places[:-1, None] + np.diff(places)[:, None] * _POINTS_A_STEP).ravel()
        inner = np.append(inner, places[-1])
        likelihood = spline(inner)
        left_slope = float(spline(places[0], 1))
        right_slope = min(float(spline(places[-1], 1)), 0.0)
        left = -_TAIL[::-1] * 16 / max(1.0, left_slope / 8)
        right = _TAIL * 8 / max(1.0, -right_slope / 2)
        grid = np.concatenate([places[0] + left, inner, places[-1] + right])
        left_tail = likelihood[0] + left_slope * np.expm1(2 * left) / 2
        likelihood = np.concatenate([left_tail, likelihood, likelihood[-1] + right_slope * right])
        return Marginal.from_log_density(grid, likelihood + log_prior(grid))

    def _table(self) -> tuple[Floats, Floats]:
        places = sorted(self._ridge)
        return np.array(places), np.array([self._ridge[place][1] for place in places])

    def _walk(self, step: float) -> bool:
        """Go on until the density has fallen far enough; say whether it did."""
        place = max(self._ridge) if step > 0 else min(self._ridge)
        for taken in range(_MOST_STEPS):
            before = self._ridge[place][1]
            place += step
            try:
                value = self._visit(place)
            except FloatingPointError:
                return before < max(v for _, v in self._ridge.values()) - _DEPTH / 2
            if taken and not value > max(v for _, v in self._ridge.values()) - _DEPTH:
                return True
            # A short fall allows a longer stride, above all along the flat side towards 0.
            growth = np.clip(1.6 / max(before - value, 1e-9), 1.0, 1.6 if step < 0 else 1.3)
            step = float(np.clip(step * growth, -2.5, 1.0))
        return False

    def _refine(self) -> None:
        """Halve the strides that leap from the bulk far into a tail."""
        for _ in range(_MOST_STEPS):
            places, values = self._table()
            higher = np.maximum(values[1:], values[:-1]) - values.max()
            coarse = (higher > -_DEPTH) & (np.abs(np.diff(values)) > 4.0 - 2 * higher)
            if not coarse.any():
                return
            first = int(np.argmax(coarse))
            try:
                self._visit(float(places[first : first + 2].mean()))
            except FloatingPointError:
                break
        self.complete = False

    def _visit(self, place: float) -> float:
        """Start from the nearest point of the ridge, and follow the way that it runs there."""
        near, *others = sorted(self._ridge, key=lambda known: abs(known - place))
        point, drift = self._ridge[near][0], self._drift
        if others and self._partners.any():
            drift = (self._ridge[others[0]][0] - point) / (others[0] - near)
        point = point + np.clip((place - near) * drift, -_LONGEST_STEP, _LONGEST_STEP)
        point[self._axis] = place
        for _ in range(3):
            value, gain = self._record(point, self._density(point))
            if gain < 0.3:
                break
            point = self._ridge[place][0]
        return value

    def _record(self, point: Floats, probe: Probe) -> tuple[float, float]:
        """Store the ridge's point and height; return the height and how far below it we were."""
        value, gain, partners = probe.log_density, 0.0, self._partners
        if partners.any():
            slope, curvature = (
                probe.slope()[partners],
                probe.curvature()[np.ix_(partners, partners)],
            )
            step = np.linalg.solve(curvature, slope)
            step /= max(1.0, np.abs(step).max())
            gain = float(step @ (slope - 0.5 * curvature @ step))
            value += gain - 0.5 * np.linalg.slogdet(curvature)[1]
            point = point.copy()
            point[partners] += step
        self._ridge[float(point[self._axis])] = (point, value)
        return value, gain
