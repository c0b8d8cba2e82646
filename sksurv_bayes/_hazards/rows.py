"""Joint draws of the hazards of a table's rows, formed a block of rows at a time."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from sksurv_bayes._baselines.base import Curves
from sksurv_bayes._design.layout import Rows
from sksurv_bayes._hazards.block import HazardBlock
from sksurv_bayes._hazards.stratum import Stratum
from sksurv_bayes._posterior.draws import DrawSource
from sksurv_bayes._posterior.joint import JointPosterior
from sksurv_bayes._threads import chunks, parallel_map, use_cores
from sksurv_bayes._typing import Floats, Ints
from sksurv_bayes.exceptions import DataWarning

# Values in a block of draws: small enough for the cache, large enough to be worth a thread.
BLOCK = 62_500
_CACHED_STRATA = 8


class Hazards:
    """The hazards of `rows` under one model, whose training rows were followed to `last_time`."""

    def __init__(
        self,
        posterior: JointPosterior,
        rows: Rows,
        last_time: float,
        draws: DrawSource | None = None,
    ) -> None:
        self.rows, self.last_time, self._posterior = rows, last_time, posterior
        self.draws = posterior.draws if draws is None else draws
        make = partial(Stratum, posterior.state.baseline, self.draws)
        self.stratum: Callable[[int], Stratum] = lru_cache(_CACHED_STRATA)(make)

    def __len__(self) -> int:
        return len(self.rows)

    def of(self, rows: Rows) -> "Hazards":
        """Return the hazards of other rows, which share the draws and the strata's tables."""
        other = copy.copy(self)
        other.rows = rows
        return other

    def shuffled(self, seed: int) -> "Hazards":
        """Reorder the draws, so that they are independent of another model's with the same seed."""
        pairs = np.arange(self.draws.n_draws).reshape(-1, 2)
        order = np.random.default_rng(seed).permutation(pairs).ravel()
        return Hazards(self._posterior, self.rows, self.last_time, _Reordered(self.draws, order))

    def block(self, positions: Ints) -> HazardBlock:
        """Draw the hazards of some rows of one stratum."""
        rows = self.rows.take(positions)
        stratum = self.stratum(int(rows.strata[0]))
        return HazardBlock(positions, self.draws.log_hazard(rows), stratum)

    def by_stratum(self) -> Iterator[HazardBlock]:
        """Yield each stratum's rows as one block, for a caller that has few draws."""
        return (self.block(positions) for _, positions in self.rows.by_stratum())

    def for_each_block(self, visit: Callable[[HazardBlock], None]) -> None:
        """Do `for_each_block` for this model alone."""
        for_each_block([self], lambda blocks: visit(blocks[0]))

    def minus_log_mean_survival(self, times: Floats) -> Floats:
        """Return the cumulative hazard of each row's posterior mean curve, at rising times."""
        result = np.empty((len(self), len(times)))

        def visit(block: HazardBlock) -> None:
            result[block.positions] = block.minus_log_mean_survival(times)

        self.for_each_block(visit)
        return result

    def warn_past_follow_up(self, horizon: float) -> None:
        """Warn the caller's caller of a restricted mean that the model cannot give."""
        if self._posterior.state.baseline.is_step and horizon > self.last_time:
            warnings.warn(
                f"The horizon {horizon:g} is past the last training time, {self.last_time:g}. This "
                "model has no events after that, so the restricted mean is too long. Use an "
                "earlier horizon, or MonotoneSplinePH, which extrapolates.",
                DataWarning,
                stacklevel=3,
            )


def for_each_block(models: Sequence[Hazards], visit: Callable[[list[HazardBlock]], None]) -> None:
    """Visit the same few rows under each model, until all rows have had their turn.

    Blocks run on several threads, so `visit` may only write to their own positions.
    """
    strata, n_draws = np.array([model.rows.strata for model in models]), models[0].draws.n_draws
    order = np.lexsort(strata)
    changes = np.flatnonzero(np.diff(strata[:, order]).any(axis=0)) + 1
    blocks = [
        positions[part]
        for positions in np.split(order, changes)
        for part in chunks(len(positions), BLOCK // n_draws)
    ]
    with use_cores():
        parallel_map(
            lambda positions: visit([model.block(positions) for model in models]),
            blocks,
            len(order) * n_draws,
        )


def average_row(posterior: JointPosterior, stratum: int) -> HazardBlock:
    """Draw the hazard of the average training row, whose risk score is 0."""
    draws = posterior.draws
    log_hazards = posterior.moments.average_log_hazard(draws.core)[None]
    own = Stratum(posterior.state.baseline, draws, stratum)
    return HazardBlock(np.zeros(1, dtype=np.int64), log_hazards, own)


@dataclass(frozen=True)
class _Reordered:
    draws: DrawSource
    order: Ints

    @property
    def n_draws(self) -> int:
        return len(self.order)

    def log_hazard(self, rows: Rows) -> Floats:
        return self.draws.log_hazard(rows).take(self.order, axis=1)

    def curves(self, stratum: int) -> Curves:
        return _ReorderedCurves(self.draws.curves(stratum), self.order)


@dataclass(frozen=True)
class _ReorderedCurves:
    curves: Curves
    order: Ints

    def cumulative_hazard(self, times: Floats) -> Floats:
        return self.curves.cumulative_hazard(times).take(self.order, axis=1)

    def hazard(self, times: Floats) -> Floats:
        return self.curves.hazard(times).take(self.order, axis=1)
