"""The Gaussian approximations at single values of the sds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksurv_bayes._inference.blur import blur_evidence
from sksurv_bayes._inference.factor import Cholesky
from sksurv_bayes._inference.interval_levels import amend_levels
from sksurv_bayes._inference.model import LatentModel, SdDensity
from sksurv_bayes._inference.newton import Mode
from sksurv_bayes._inference.skewness import level_shift
from sksurv_bayes._typing import Floats

# How far off the rows' gaps and the interval levels' gain were, as shares, against NUTS.
_GAP_ERROR, _GAIN_ERROR = 0.1, 0.3


class Anchor:
    """A mode that was found on the data, in a `model` whose offset includes half of `blur`."""

    def __init__(
        self, model: LatentModel, log_sds: Floats, mode: Mode, blur: Floats | None = None
    ) -> None:
        self.model, self.log_sds, self.mode, self.blur = model, log_sds, mode, blur
        bound, gaps = (0.0, 0.0) if blur is None else blur_evidence(mode, blur)
        self.log_evidence, self.doubt = mode.log_evidence + bound + gaps, _GAP_ERROR * gaps
        self.amendment = amend_levels(model, mode)
        if self.amendment is not None:
            self.log_evidence += self.amendment.log_evidence
            self.doubt += _GAIN_ERROR * self.amendment.gain

    @cached_property
    def centre(self) -> Floats:
        """The mode, with each integrated level at its conditional mean."""
        centre, prior = self.mode.coefficients, self.mode.prior
        if prior.integrals is not None:
            centre[prior.integrated] += prior.integrals.mean - prior.integrals.log_mean_exp
        if self.amendment is not None:
            centre += self.amendment.level_shift + self.level_response * self.amendment.shift
        return centre

    @cached_property
    def level_response(self) -> Floats:
        """How far each coefficient's mean moves when its place in W moves by one."""
        response, prior = np.ones(self.model.size), self.mode.prior
        if prior.integrals is not None:
            response[prior.integrated] = prior.integrals.sharpness * prior.integrals.covariance
        return response

    @cached_property
    def variances(self) -> Floats:
        """Each coefficient's variance."""
        variances, prior = self.mode.factor.variances.copy(), self.mode.prior
        if prior.integrals is not None:
            levels = prior.integrated
            shared = np.maximum(variances[levels] - 1 / prior.own_precision, 0.0)
            own = prior.integrals.variance
            if self.amendment is not None:
                own = own * self.amendment.level_ratio[levels]
            variances[levels] = own + self.level_response[levels] ** 2 * shared
        return variances

    @cached_property
    def excess_squares(self) -> Floats:
        """What the levels' skewness and integration add to each coefficient's E W²."""
        shift = self.level_response * level_shift(self.model, self.mode)
        plain = self.mode.coefficients**2 + self.mode.factor.variances
        return self.centre * (self.centre + 2 * shift) + self.variances - plain


@dataclass(frozen=True)
class Node:
    """The Gaussian at some sds: an anchor's own, or one that shares its Hessian."""

    log_sds: Floats
    anchor: Anchor
    core: Cholesky
    core_move: Floats
    log_density: float

    @cached_property
    def coefficients(self) -> Floats:
        """The mode. Eliminated levels stay where the anchor has them."""
        coefficients = self.anchor.mode.coefficients
        coefficients[: len(self.core_move)] += self.core_move
        return coefficients

    def slope(self) -> Floats:
        """Differentiate the log density by each learned log sd: Σ (E W² / sd² - 1), plus priors."""
        model, anchor = self.anchor.model, self.anchor
        squares = self.coefficients**2
        squares[: model.n_core] += self.core.variances
        if model.matrix.n_levels:
            squares[model.n_core :] += anchor.mode.factor.variances[model.n_core :]
            squares[model.first_level :] += anchor.excess_squares[model.first_level :]
        slopes = []
        for index in model.learned:
            block, sd = model.blocks[index], float(np.exp(self.log_sds[index]))
            assert isinstance(block.prior, SdDensity)
            slopes.append((squares[block.span] / sd**2 - 1).sum() + block.prior._log_slope(sd) + 1)
        if not np.isfinite(slopes).all():
            raise FloatingPointError("The slope overflows at these sds.")
        return np.array(slopes)

    def curvature(self) -> Floats:
        """Approximate minus the Hessian by the average information, which needs no traces."""
        model = self.anchor.model
        pulls, own = np.zeros((model.size, len(model.learned))), []
        for column, index in enumerate(model.learned):
            block, sd = model.blocks[index], float(np.exp(self.log_sds[index]))
            assert isinstance(block.prior, SdDensity)
            values = self.coefficients[block.span]
            if model.is_frailty[index]:
                values = self.anchor.centre[block.span]
            pulls[block.span, column] = values / sd**2
            # At the mode of a flat direction the curvature is between 1 and 2.
            own.append(2 * (values @ values) / sd**2 + max(1.0, -block.prior._log_slope(sd)))
        core = pulls[: model.n_core]
        products = core.T @ self.core.solve(core)
        if model.n_eliminated:
            in_core = ~pulls[model.n_core :].any(axis=0)
            whole = pulls.T @ self.anchor.mode.factor.solve(pulls)
            products = np.where(np.outer(in_core, in_core), products, whole)
        values, vectors = np.linalg.eigh(np.diag(own) - 2 * products)
        return (vectors * np.maximum(values, 1.0)) @ vectors.T
