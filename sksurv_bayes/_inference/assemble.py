"""Turn the quadrature's nodes into a mixture and a baseline that hold no training rows."""

from collections.abc import Iterator

import numpy as np

from sksurv_bayes._inference.elimination import EliminatedFactor
from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.nodes import Anchor, Node
from sksurv_bayes._inference.result import EliminatedLevels, Mixture
from sksurv_bayes._inference.skewness import Skew
from sksurv_bayes._likelihoods.base import Centre, PosteriorView
from sksurv_bayes._threads import chunks
from sksurv_bayes._typing import Floats

_SHARED_MODES = 8
_BLOCK = 16_000_000  # Values of η formed at a time.


def assemble(
    model: LatentModel, nodes: list[Node], weights: Floats, skews: dict[Anchor, Skew]
) -> tuple[Mixture, PosteriorView]:
    """Join the nodes, each moved by its anchor's skew."""
    anchors = list(skews)
    index = np.array([anchors.index(node.anchor) for node in nodes])
    typical = anchors[int(np.argmax(np.bincount(index, weights)))]
    anchor_means = np.array([a.centre + a.level_response * skews[a].shift for a in anchors])
    n_core = model.n_core
    levels = _eliminated_levels(model, anchors, anchor_means, typical)
    width = n_core if levels is None else levels.loadings.shape[1]

    means, factors = np.zeros((len(nodes), width)), np.tile(np.eye(width), (len(nodes), 1, 1))
    for place, node in enumerate(nodes):
        shift = node.anchor.level_response[:n_core] * node.core.solve(skews[node.anchor].pull)
        means[place, :n_core] = node.anchor.centre[:n_core] + node.core_move + shift
        factors[place, :n_core, :n_core] = _core_factor(node, skews[node.anchor])
    log_sds = np.array([node.log_sds for node in nodes])
    view = PosteriorView(
        typical_eta=typical.model.eta(typical.mode.coefficients[:, None])[:, 0],
        directions=_directions(model, levels),
        centres=(_centre(model, anchor, width) for anchor in anchors),
    )
    return Mixture(weights, log_sds, means, factors, index, levels), view


def _core_factor(node: Node, skew: Skew) -> Floats:
    anchor, factor = node.anchor, node.core.root
    if len(skew.stretches):
        along = (anchor.mode.factor.core.matrix @ skew.directions).T @ factor
        factor = factor + (skew.directions * (skew.stretches - 1)) @ along
    if anchor.model.n_core > anchor.model.first_level and anchor.mode.prior.integrals is not None:
        ratios = (anchor.variances / anchor.mode.factor.variances)[: len(factor)]
        factor = factor * np.sqrt(ratios)[:, None]
    return factor


def _eliminated_levels(
    model: LatentModel, anchors: list[Anchor], means: Floats, typical: Anchor
) -> EliminatedLevels | None:
    """Keep one set of loadings for all anchors: they are a small part of a level's variance."""
    factor, n_core = typical.mode.factor, model.n_core
    if not isinstance(factor, EliminatedFactor):
        return None
    loadings = factor.loadings(_SHARED_MODES) * typical.level_response[n_core:, None]
    loadings = loadings.astype(np.float32)
    on_core, on_modes = loadings[:, :n_core].astype(float), loadings[:, n_core:]
    explained = ((on_core @ factor.core.root) ** 2).sum(axis=1) + (on_modes**2).sum(axis=1)

    def given_dense(anchor: Anchor) -> tuple[Floats, Floats]:
        own = anchor.mode.factor
        assert isinstance(own, EliminatedFactor)
        through_dense = anchor.level_response[n_core:] ** 2 * own.dense_variances
        return anchor.variances[n_core:] - through_dense, own.level_roots

    own_share = np.maximum(typical.variances[n_core:] - explained, 1e-12) / given_dense(typical)[0]
    roots = []
    for variances, root in map(given_dense, anchors):
        wanted = np.maximum(own_share * variances, 1e-24).reshape(model.n_eliminated, -1).T
        roots.append(root * np.sqrt(wanted / (root**2).sum(axis=2))[:, :, None])
    intercepts = means[:, n_core:] - means[:, :n_core] @ on_core.T
    return EliminatedLevels(intercepts, loadings, np.array(roots))


def _directions(model: LatentModel, levels: EliminatedLevels | None) -> Iterator[Floats]:
    if not model.matrix.n_levels:
        yield model.matrix.dense
        return
    width = model.size if levels is None else levels.loadings.shape[1]
    for columns in chunks(width, _BLOCK // model.matrix.n_rows):
        units = np.eye(model.n_core, columns.stop - columns.start, -columns.start)
        if levels is not None:
            units = np.vstack([units, levels.loadings[:, columns]])
        yield model.change_of_eta(units)


def _centre(model: LatentModel, anchor: Anchor, width: int) -> Centre:
    mode, n_core = anchor.mode, model.n_core
    eta = anchor.model.eta(mode.coefficients[:, None])
    core, factor = np.zeros((width, 1)), np.zeros((width, n_core))
    core[:n_core, 0], factor[:n_core] = anchor.centre[:n_core], mode.factor.core.root
    # Each coefficient lowers the log baseline by about 1 / (2 events), against an sd of
    # 1 / sqrt(events).
    matters = n_core > 0.1 * np.sqrt(model.n_events)
    if not (matters or model.matrix.n_levels):
        return Centre(eta, core)
    directions, variances = mode.factor.spread(thorough=False)
    variances = variances - (0.0 if anchor.blur is None else anchor.blur)
    if len(mode.prior.integrated):
        variances -= model.matrix.levels @ mode.prior.own_variances()[model.first_level :]
    if not matters and model.n_eliminated:
        return Centre(eta, core, variances, factor[:, :0])
    for columns in chunks(directions.shape[1], _BLOCK // model.matrix.n_rows):
        moves = model.change_of_eta(directions[:, columns])
        variances += np.einsum("ij,ij->i", moves, moves)
    return Centre(eta, core, variances, factor)
