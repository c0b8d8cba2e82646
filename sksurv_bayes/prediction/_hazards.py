"""Joint draws of the hazards of one or more causes, for the rows of a table."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sksurv_bayes._fitted import Fitted
from sksurv_bayes._memory import require_memory
from sksurv_bayes._posterior.survival import BLOCK, relative_hazard
from sksurv_bayes._posterior.tables import Summary
from sksurv_bayes._threads import chunks, parallel_map
from sksurv_bayes._typing import Floats, Ints


class Hazards:
    """Arrays have the causes on their first axis, and the draws on their last."""

    def __init__(self, causes: Iterable[Fitted], X: Any) -> None:
        causes = list(causes)
        self._rows = [cause.rows(X) for cause in causes]
        self._draws = [cause.posterior._draws for cause in causes]
        self.baselines = [cause.posterior._state.baseline for cause in causes]
        self.n_rows, self.n_draws = len(self._rows[0]), self._draws[0].n_draws
        # The causes' posteriors are independent, but clones draw the same random numbers.
        self._orders = [_shuffled_pairs(self.n_draws, seed) for seed in range(1, len(causes))]

    def by_strata(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield a stratum for each cause, with the positions of the rows that have them."""
        strata = np.array([rows.strata for rows in self._rows])
        order = np.lexsort(strata)
        changes = np.flatnonzero(np.diff(strata[:, order]).any(axis=0)) + 1
        for positions in np.split(order, changes):
            yield strata[:, positions[0]], positions

    def relative(self, positions: Ints) -> Floats:
        """Return the relative hazards of some rows."""
        pairs = zip(self._draws, self._rows, strict=True)
        return self._joined([relative_hazard(draws, rows.take(positions)) for draws, rows in pairs])

    def cumulative(self, strata: Ints, times: Floats) -> Floats:
        """Return the cumulative baseline hazards."""
        pairs = zip(self._draws, strata.tolist(), strict=True)
        return self._joined([draws.curves(one).cumulative_hazard(times) for draws, one in pairs])

    def _joined(self, parts: list[Floats]) -> Floats:
        if not self._orders:
            return parts[0][None]
        others = (part[:, order] for part, order in zip(parts[1:], self._orders, strict=True))
        return np.stack([parts[0], *others])


def visit_blocks(positions: Ints, n_draws: int, visit: Callable[[Ints], None]) -> None:
    """Call `visit` on a few positions at a time, on several threads inside `use_cores`."""
    blocks = [positions[part] for part in chunks(len(positions), BLOCK // n_draws // 4)]
    parallel_map(visit, blocks, len(positions) * n_draws)


class Results:
    """Columns that are filled a block at a time, and then laid out in long form."""

    def __init__(self, shape: tuple[int, ...], *extra: str) -> None:
        size = float(np.prod(shape, dtype=float))
        job = f"A table of {size:,.0f} rows"
        require_memory(8 * size, job, "Ask for fewer rows or times at once.")
        self._shape = shape
        self.columns = {name: np.empty(shape) for name in ("mean", "sd", "lower", "upper", *extra)}

    def __setitem__(self, place: Any, summary: Summary) -> None:
        for name, values in summary.items():
            self.columns[name][place] = values

    def long_form(self, keys: dict[str, Any]) -> pd.DataFrame:
        """Return a table that starts with the keys, which label the axes in order."""
        table = {}
        for axis, (name, labels) in enumerate(keys.items()):
            inner, outer = np.prod(self._shape[axis + 1 :]), np.prod(self._shape[:axis])
            places = np.tile(np.repeat(np.arange(len(labels)), int(inner)), int(outer))
            table[name] = pd.Index(labels).take(places)
        values = {name: column.ravel() for name, column in self.columns.items()}
        return pd.DataFrame(table | values, copy=False)


def _shuffled_pairs(n_draws: int, seed: int) -> Ints:
    return np.random.default_rng(seed).permutation(np.arange(n_draws).reshape(-1, 2)).ravel()
