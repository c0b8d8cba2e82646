"""The exact integral over one frailty level, given everything else.

A level b with d events and μ expected events at its present value has the likelihood
exp(d t - μ (eᵗ - 1)) for a move t. See "Corrected inference" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from sksurv_bayes._jit import kernel
from sksurv_bayes._threads import chunks, parallel_map
from sksurv_bayes._typing import Floats


@dataclass(frozen=True)
class LevelIntegrals:
    """The integral, and moments of the move t under the integrand."""

    log_mass: Floats
    mean: Floats
    variance: Floats
    log_mean_exp: Floats  # log E eᵗ
    sharpness: Floats  # (E eᵗ)² / Var eᵗ
    covariance: Floats  # Cov(t, eᵗ) / E eᵗ
    skew: Floats  # The third cumulant of eᵗ, over (E eᵗ)³


def integrate_levels(
    values: Floats, events: Floats, expected: Floats, precision: Floats
) -> LevelIntegrals:
    """Integrate each level's likelihood against its Normal(0, 1 / precision) prior."""
    out = np.empty((len(values), 7))
    parallel_map(
        lambda part: _integrate(
            values[part], events[part], expected[part], precision[part], out[part]
        ),
        chunks(len(values), 4096),
        40 * len(values),
    )
    return LevelIntegrals(*np.ascontiguousarray(out.T))


@kernel
def _integrate(
    values: Floats, events: Floats, expected: Floats, precision: Floats, out: Floats
) -> None:
    # The trapezoid rule, walking out from the mode: unlike Gauss-Hermite it is as good for the
    # half-normal shape of a level without events as for a normal one.
    for level in range(len(values)):
        count, mu, stiffness = events[level], expected[level] + 1e-30, precision[level]
        mode = 0.0
        for _ in range(200):
            rate = mu * np.exp(mode)
            step = (count - rate - stiffness * (values[level] + mode)) / (rate + stiffness)
            mode += min(1.0, step)
            if step * step * (rate + stiffness) < 1e-2:
                break
        rate, centre = mu * np.exp(mode), values[level] + mode
        pull = count - stiffness * centre
        spacing = 0.75 / np.sqrt(rate + stiffness + 2.0)
        mass, t1, t2, x1, x2, x3, tx = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for side in range(2):
            step = spacing if side else -spacing
            growth, t, x = np.exp(step) - 1.0, 0.0, 0.0  # x = eᵗ - 1
            for _ in range(4000):
                t += step
                x += growth * (1.0 + x)
                weight = np.exp(t * (pull - 0.5 * stiffness * t) - rate * x)
                mass += weight
                t1 += weight * t
                t2 += weight * t * t
                tx += weight * t * x
                x1 += weight * x
                x2 += weight * x * x
                x3 += weight * x * x * x
                if not weight * (1.0 + side * x * x * x) > 1e-9:
                    break
        t1, t2, tx, x1, x2, x3 = t1 / mass, t2 / mass, tx / mass, x1 / mass, x2 / mass, x3 / mass
        peak = count * mode - (rate - mu) - 0.5 * stiffness * centre * centre
        mean_exp = 1.0 + x1
        out[level, 0] = peak + np.log(mass * spacing * np.sqrt(stiffness / (2 * np.pi)))
        out[level, 1] = mode + t1
        out[level, 2] = t2 - t1 * t1
        out[level, 3] = mode + np.log(mean_exp)
        out[level, 4] = mean_exp * mean_exp / (x2 - x1 * x1)
        out[level, 5] = (tx - t1 * x1) / mean_exp
        out[level, 6] = (x3 - 3 * x1 * x2 + 2 * x1 * x1 * x1) / (mean_exp * mean_exp * mean_exp)
