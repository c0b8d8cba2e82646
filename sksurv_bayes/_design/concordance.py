"""Harrell's concordance in n log n time, over the pairs whose order is known."""

import numpy as np

from sksurv_bayes._design.outcome import Outcome
from sksurv_bayes._jit import kernel
from sksurv_bayes._typing import Floats, Ints

_TIED_RISK = 1e-8  # As in scikit-survival.


def concordance_index(
    outcome: Outcome, risk: Floats, weights: Floats, strata: Ints | None = None
) -> float:
    """Pair each event with the rows of its stratum that were at risk then and outlived it.

    A pair counts for the product of its weights, and for half of that if its risks are tied.
    """
    n_rows, weights = len(risk), weights / weights.max()
    by_risk = np.argsort(risk)
    ordered = risk[by_risk]
    bounds = np.empty((5, n_rows), dtype=np.int64)  # Rank; stratum's start, ties, stratum's end.
    low = np.searchsorted(ordered, ordered - _TIED_RISK, side="left")
    high = np.searchsorted(ordered, ordered + _TIED_RISK, side="right")
    places = np.array([np.arange(n_rows), np.zeros_like(low), low, high, np.full(n_rows, n_rows)])
    if strata is not None and strata.any():
        # Ranks go stratum by stratum, so one tree serves them all.
        keys = places + strata[by_risk] * n_rows
        places = np.searchsorted(np.sort(keys[0]), keys)
    bounds[:, by_risk] = places

    # Times that are not negative sort as their bits do. The last bit puts a row that is still
    # alive at a time after an event at that time.
    def key(times: Floats, after: Ints | bool) -> Ints:
        return (times.view(np.uint64) << np.uint64(1)) + np.asarray(after, dtype=np.uint64)

    exits = key(outcome.lower, outcome.lower != outcome.upper)  # type: ignore[arg-type]
    events = np.flatnonzero(outcome.event)
    event_keys = key(outcome.upper[events], False)
    order = np.argsort(event_keys)
    events, event_keys = events[order], event_keys[order]

    def count(keys: Ints) -> Floats:
        order = np.argsort(keys)
        return _count_later(events, event_keys, order, keys[order], weights, bounds)

    totals = count(exits)
    if outcome.entry is not None:
        totals -= count(key(outcome.entry, True))
    lower, not_higher, pairs = totals
    # Other strata and later entries are taken off by subtraction, which can leave rounding.
    if not pairs > 1e-14 * weights[events].sum() * weights.sum():
        raise ValueError(
            "No pair of rows can be ordered: no event comes while another row of its stratum is "
            "known to be at risk. Score more rows, and stratify folds by the event."
        )
    return float((lower + not_higher) / 2 / pairs)


@kernel
def _count_later(
    events: Ints, event_keys: Ints, rows: Ints, row_keys: Ints, weights: Floats, bounds: Ints
) -> Floats:
    """Over events, weigh the rows with a later key: of lower risk, of no higher risk, and all."""
    tree = np.zeros(len(rows) + 1)  # A Fenwick tree over the ranks of risk.
    totals, below = np.zeros(3), np.zeros(4)
    waiting = len(rows) - 1
    for index in range(len(events) - 1, -1, -1):
        while waiting >= 0 and row_keys[waiting] > event_keys[index]:
            row = rows[waiting]
            node, weight = bounds[0, row] + 1, weights[row]
            while node < len(tree):
                tree[node] += weight
                node += node & -node
            waiting -= 1
        event = events[index]
        for bound in range(4):
            node, total = bounds[bound + 1, event], 0.0
            while node > 0:
                total += tree[node]
                node -= node & -node
            below[bound] = total
        for kind in range(3):
            totals[kind] += weights[event] * (below[kind + 1] - below[0])
    return totals
