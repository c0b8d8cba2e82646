"""The posterior of the log sds, one Gaussian approximation of the coefficients at a time."""

from collections.abc import Callable

import numpy as np

from sksurv_bayes._inference.blur import settle
from sksurv_bayes._inference.elimination import EliminatedFactor
from sksurv_bayes._inference.factor import Cholesky, DenseFactor, Factor
from sksurv_bayes._inference.grouping import Grouping
from sksurv_bayes._inference.model import LatentModel, Position, SdDensity
from sksurv_bayes._inference.newton import Mode, find_mode
from sksurv_bayes._inference.nodes import Anchor, Node
from sksurv_bayes._inference.penalty import Penalty, integrable_levels
from sksurv_bayes._likelihoods.base import Hessian
from sksurv_bayes._typing import Floats

# A Hessian is reused for other sds while the log hazards move by less than this, as a root mean
# square over the events and at most.
_REUSE_TYPICAL, _REUSE_LARGEST = 0.02, 0.15
# Past anchors are kept as starting points, up to about this many floats.
_REMEMBERED_FLOATS = 3e7


class Surface:
    """Evaluates log p(y, log sds), starting each search from the nearest earlier one."""

    def __init__(
        self,
        model: LatentModel,
        *,
        corrected: bool,
        blurred: bool = False,
        tol: float,
        max_iter: int,
        on_evaluation: Callable[[], object] = lambda: None,
    ) -> None:
        self.model, self._tol, self._max_iter = model, tol, max_iter
        self._blurred, self._on_evaluation = blurred, on_evaluation
        self.n_hessians = self.n_evaluations = self.most_iterations = 0
        self._grouping = Grouping(model) if model.n_eliminated else None
        self._origin = model.position(model.prior_mean)
        if not np.isfinite(self._origin.value + self._origin.gradient.sum()):
            raise ValueError(
                "The likelihood overflows before fitting starts: the offset, or a prior mean "
                "times its column, spans hundreds on the log hazard scale. An offset must be a "
                "log hazard ratio; take its log if it is an exposure."
            )
        self._integrated = (
            integrable_levels(model, self._origin) if corrected else np.empty(0, dtype=np.int64)
        )
        self._anchors: list[Anchor] = []
        footprint = 10 * model.matrix.n_rows + 4 * model.size * model.n_core + 1
        self._most_anchors = int(np.clip(_REMEMBERED_FLOATS // footprint, 3, 64))
        self._template, self._ones = model.first_log_sds(), np.ones(len(model.blocks))
        # Any change of a frailty's sd rules out reuse, so it outweighs the others.
        self._frailty_weight = 1e6 * model.is_frailty
        self._may_reuse = not blurred and not model.is_frailty.all()

    def log_prior(self, dimension: int, log_sd: Floats) -> Floats:
        """Return the log prior density of one learned log sd."""
        prior = self.model.blocks[self.model.learned[dimension]].prior
        assert isinstance(prior, SdDensity)
        return prior._log_pdf(np.exp(log_sd)) + log_sd

    def __call__(self, learned_log_sds: Floats) -> Node:
        """Approximate the coefficients' posterior at these values of the learned log sds."""
        log_sds = self._template.copy()
        log_sds[self.model.learned] = learned_log_sds
        log_prior = sum(float(self.log_prior(j, x)) for j, x in enumerate(learned_log_sds))
        self.n_evaluations += 1
        self._on_evaluation()
        nearest = self._nearest(log_sds)
        if nearest and self._may_reuse and (node := self._reuse(nearest, log_sds, log_prior)):
            return node
        anchor = self._solve(log_sds, nearest)
        core, still = anchor.mode.factor.core, np.zeros(self.model.n_core)
        return Node(log_sds, anchor, core, still, anchor.log_evidence + log_prior)

    def _nearest(self, log_sds: Floats) -> Anchor | None:
        if not self._anchors:
            return None
        gaps = np.abs(np.array([anchor.log_sds for anchor in self._anchors]) - log_sds)
        distances = (gaps * (gaps + self._frailty_weight)).dot(self._ones)
        self._anchors.append(self._anchors.pop(distances.argmin()))
        return self._anchors[-1]

    def _reuse(self, anchor: Anchor, log_sds: Floats, log_prior: float) -> Node | None:
        """Treat the likelihood as the anchor's quadratic, if the mode then barely moves."""
        model, mode, n_core = self.model, anchor.mode, self.model.n_core
        if (log_sds != anchor.log_sds)[model.is_frailty].any() or not mode.converged:
            return None
        old, new = (model.precision(x)[:n_core] for x in (anchor.log_sds, log_sds))
        # Taking away a huge precision would take the likelihood's digits with it.
        if (old > 1e8 * new).any():
            return None
        centre, before = mode.coefficients[:n_core], mode.factor.core
        matrix = before.matrix.copy()
        matrix.ravel()[:: n_core + 1] += new - old
        core, pull = Cholesky(matrix), (old - new) * centre
        move = core.solve(pull)
        information = move @ (pull - (new - old + mode.prior.precision[:n_core]) * move)
        if core.damped or information > _REUSE_TYPICAL**2 * model.n_events:
            return None
        n_baseline = model.likelihood.n_baseline
        dense_move = move[n_baseline : model.first_level]
        if np.abs(move[:n_baseline]) @ model.likelihood.baseline_reach > _REUSE_LARGEST or (
            np.abs(dense_move) @ model.reach > _REUSE_LARGEST
            and np.abs(model.matrix.dense @ dense_move).max() > _REUSE_LARGEST
        ):
            return None
        gain = pull @ (centre + move) + np.log(new / old).sum()
        gain -= core.log_determinant - before.log_determinant
        return Node(log_sds, anchor, core, move, anchor.log_evidence + 0.5 * gain + log_prior)

    def _solve(self, log_sds: Floats, nearest: Anchor | None) -> Anchor:
        position = self._origin if nearest is None else nearest.mode.position
        guide: Hessian | Factor | None = None
        if nearest is not None:
            close = np.abs(log_sds - nearest.log_sds).max() < 0.15
            guide = nearest.mode.factor if close else nearest.mode.hessian
        penalty = Penalty(self.model, log_sds, self._integrated)

        def search(model: LatentModel, start: Position, guide: Hessian | Factor | None) -> Mode:
            mode = find_mode(
                model,
                penalty,
                self._factorise,
                start,
                guide,
                tol=self._tol,
                max_iter=self._max_iter,
            )
            self.n_hessians += mode.n_hessians
            self.most_iterations = max(self.most_iterations, mode.n_iterations)
            return mode

        model, blur = (self.model, None) if nearest is None else (nearest.model, nearest.blur)
        mode = search(model, position, guide)
        if self._blurred:
            model, mode, blur = settle(
                self.model,
                mode,
                np.zeros(model.matrix.n_rows) if blur is None else blur,
                lambda model, last: search(model, model.position(last.coefficients), last.factor),
            )
        anchor = Anchor(model, log_sds, mode, blur)
        if not np.isfinite(anchor.log_evidence + anchor.centre.sum()):
            raise FloatingPointError("The evidence overflows at these sds.")
        self._anchors = [*self._anchors[1 - self._most_anchors :], anchor]
        return anchor

    def _factorise(self, hessian: Hessian, precision: Floats) -> Factor:
        if self._grouping is None:
            return DenseFactor(hessian, precision, self.model.matrix)
        return EliminatedFactor(hessian, precision, self._grouping)
