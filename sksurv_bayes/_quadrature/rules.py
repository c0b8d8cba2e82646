"""Nodes and positive weights for the standard normal distribution in d dimensions."""

import functools

import numpy as np
from scipy.linalg import hadamard
from scipy.special import roots_hermitenorm

from sksurv_bayes._typing import Floats

# Each node keeps a covariance matrix, so this also bounds the size of a fitted model.
MOST_NODES = 625


def is_product(n_dimensions: int, n_nodes: int | None) -> bool:
    """Say whether so many nodes a dimension fit in the budget."""
    return n_nodes is not None and n_nodes**n_dimensions <= MOST_NODES


@functools.cache
def normal_rule(n_dimensions: int, n_nodes: int | None) -> tuple[Floats, Floats]:
    """Return a product of Gauss-Hermite rules or, past the budget or for None, a design."""
    if n_nodes is None or not is_product(n_dimensions, n_nodes):
        return _design(n_dimensions)
    points, weights = roots_hermitenorm(n_nodes)
    index = np.indices((n_nodes,) * n_dimensions).reshape(n_dimensions, -1).T
    products = weights[index].prod(axis=1)
    return points[index], products / products.sum()


def _design(n_dimensions: int) -> tuple[Floats, Floats]:
    """Return at most 8 d equally weighted nodes that are exact for cubics.

    Each coordinate averages two orthogonal columns of signs, so it has three values as the
    three-point rule has. The mirror image of the nodes removes all odd terms.
    """
    signs = hadamard(max(16, 1 << (2 * n_dimensions - 1).bit_length()))
    half = (signs[:, :n_dimensions] + signs[:, ::-1][:, _scrambled(n_dimensions)]) / np.sqrt(2)
    nodes, counts = np.unique(np.vstack([half, -half]) + 0.0, axis=0, return_counts=True)
    return nodes, counts / counts.sum()


def _scrambled(count: int) -> list[int]:
    """Pair the columns irregularly, so that coordinates are not all zero at the same nodes."""
    return [*range(0, count, 2), *range(1, count, 2)]
