"""Draws of survival curves, formed a block of rows at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sksurv_bayes._design.layout import Rows
from sksurv_bayes._posterior.draws import Draws
from sksurv_bayes._threads import chunks, parallel_map, use_cores
from sksurv_bayes._typing import Floats, Ints

# Values in a block of draws: small enough for the cache, large enough to be worth a thread.
BLOCK = 250_000
# A mean curve is exact at this many times, and interpolated on the mean baseline between them.
_EXACT_TIMES = 160
_LARGEST_LOG_HAZARD = 300.0


def relative_hazard(draws: Draws, rows: Rows) -> Floats:
    """Return exp(η), kept finite so that 0 times it is 0."""
    eta = draws.log_hazard(rows)
    return np.exp(np.minimum(eta, _LARGEST_LOG_HAZARD, out=eta), out=eta)


def for_each_block(
    draws: Draws,
    rows: Rows,
    prepare: Callable[[int], Any],
    visit: Callable[[Ints, Floats, Any], None],
) -> None:
    """Call visit(positions, relative hazards, prepare(stratum)) on every block of rows.

    Blocks run on several threads, so `visit` may only write to its own positions.
    """
    with use_cores():
        for stratum, positions in rows.by_stratum():
            prepared = prepare(stratum)

            def run(part: slice, positions: Ints = positions, prepared: Any = prepared) -> None:
                block = positions[part]
                visit(block, relative_hazard(draws, rows.take(block)), prepared)

            parts = chunks(len(positions), BLOCK // draws.n_draws // 4)
            parallel_map(run, parts, len(positions) * draws.n_draws)


def mean_cumulative_hazard(draws: Draws, rows: Rows, times: Floats) -> Floats:
    """Return minus the log of the posterior mean curve, for rising `times`."""
    result = np.empty((len(rows), len(times)))

    def prepare(stratum: int) -> tuple[Floats, Floats, Floats]:
        curves = draws.curves(stratum)
        parts = chunks(len(times), BLOCK // draws.n_draws)
        clock = np.concatenate(
            [curves.cumulative_hazard(times[part]).mean(axis=1) for part in parts]
        )
        clock = np.maximum.accumulate(clock)
        _, exact = np.unique(clock, return_index=True)
        if len(exact) > _EXACT_TIMES:
            # Closer together at both ends, where single events matter.
            places = (1 - np.cos(np.linspace(0, np.pi, _EXACT_TIMES))) / 2 * (len(exact) - 1)
            exact = exact[np.unique(np.round(places).astype(int))]
        return clock, clock[exact], curves.cumulative_hazard(times[exact])

    def visit(positions: Ints, hazards: Floats, prepared: tuple[Floats, Floats, Floats]) -> None:
        clock, exact_clock, baseline = prepared
        values = np.empty((len(positions), len(baseline)))
        survival = np.empty_like(hazards)
        for column, cumulative in enumerate(baseline):
            np.exp(np.multiply(hazards, -cumulative, out=survival), out=survival)
            values[:, column] = survival.mean(axis=1)
        for position, hazard, curve in zip(positions, hazards, values, strict=True):
            minus_log = 0.0 - np.log(np.maximum(curve, 1e-300))
            if len(lost := np.flatnonzero(curve < 1e-290)):
                # Where every draw underflows, the mildest one is all that counts.
                mildest = (baseline[lost] * hazard).min(axis=1)
                minus_log[lost] = mildest + np.log(len(hazard))
            result[position] = np.interp(clock, exact_clock, np.maximum.accumulate(minus_log))

    for_each_block(draws, rows, prepare, visit)
    return result
