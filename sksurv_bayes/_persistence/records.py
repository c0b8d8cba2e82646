"""The stable names under which classes and their fields are stored.

The names on the left are the file format, and never change. To move or rename a class, change
the import. To rename an attribute, write ``stored=attribute``. A new field needs a default, so
that older files still load, and a new `archive.VERSION`, so that older releases refuse the file.
"""

from dataclasses import dataclass
from types import FunctionType
from typing import Any

from sklearn.pipeline import Pipeline

from sksurv_bayes import priors
from sksurv_bayes._baselines.monotone import MonotoneBaseline
from sksurv_bayes._baselines.piecewise import PiecewiseBaseline
from sksurv_bayes._baselines.step import StepBaseline
from sksurv_bayes._design.encoding import Dummies, Encoding
from sksurv_bayes._design.labels import LabelCodes
from sksurv_bayes._design.layout import Layout, Term
from sksurv_bayes._estimators.competing import CompetingRisks
from sksurv_bayes._estimators.cox import BayesianCoxPH
from sksurv_bayes._estimators.gamma_process import GammaProcessPH
from sksurv_bayes._estimators.monotone import MonotoneSplinePH
from sksurv_bayes._estimators.piecewise import PiecewiseExponentialPH
from sksurv_bayes._inference.result import EliminatedLevels, Mixture
from sksurv_bayes._posterior.posterior import Posterior
from sksurv_bayes._posterior.state import PosteriorState
from sksurv_bayes._quadrature.marginal import Marginal
from sksurv_bayes._terms import BSplineBasis, FrailtyEncoder, RidgeBlock, SpatialBasis
from sksurv_bayes._terms.base import BlockTerm
from sksurv_bayes._terms.fingerprint import Fingerprint
from sksurv_bayes._terms.frailty import Frailty
from sksurv_bayes._terms.ridge import Standardiser
from sksurv_bayes._terms.splines import SplineBasis
from sksurv_bayes._terms.thin_plate import ThinPlateBasis


@dataclass(frozen=True)
class Record:
    """A class, with the attribute behind each stored field.

    `arguments` go to the constructor. `state` is set afterwards, where the object had it.
    """

    kind: type
    arguments: dict[str, str]
    state: dict[str, str]

    def fields_of(self, value: Any) -> dict[str, Any]:
        """Take an object apart."""
        fields = {name: getattr(value, attribute) for name, attribute in self.arguments.items()}
        held = vars(value)
        return fields | {name: held[key] for name, key in self.state.items() if key in held}

    def build(self, fields: dict[str, Any]) -> Any:
        """Undo `fields_of`."""
        arguments = {
            self.arguments[name].lstrip("_"): value
            for name, value in fields.items()
            if name not in self.state
        }
        built = self.kind(**arguments)
        vars(built).update(
            {key: fields[name] for name, key in self.state.items() if name in fields}
        )
        return built


def _record(kind: type, arguments: str, state: str = "") -> Record:
    def parse(text: str) -> dict[str, str]:
        return {word.partition("=")[0]: word.rpartition("=")[2] for word in text.split()}

    return Record(kind, parse(arguments), parse(state))


_INPUTS = "n_columns=n_features_in_ column_names=feature_names_in_"
_ESTIMATOR_ARGUMENTS = (
    "strata offset coef_prior sd_prior inference n_nodes n_draws max_iter tol n_jobs "
    "random_state verbose"
)
_ESTIMATOR_STATE = (
    f"{_INPUTS} encoding=_encoding posterior=posterior_ coef=coef_ unique_times=unique_times_ "
    "log_marginal_likelihood=log_marginal_likelihood_ n_iter=n_iter_ diagnostics=diagnostics_"
)
_TRANSFORMER_STATE = (
    f"{_INPUTS} terms=_terms layout=_layout output_names=_output_names "
    "term_columns=term_columns_ output=_sklearn_output_config"
)
_SPLINE_BASELINE = "knots origin n_strata centre mixing free_sds accumulate n_signed"


def _estimator(kind: type, arguments: str) -> Record:
    return _record(kind, f"{arguments} {_ESTIMATOR_ARGUMENTS}", _ESTIMATOR_STATE)


def _transformer(kind: type, arguments: str) -> Record:
    return _record(kind, arguments, _TRANSFORMER_STATE)


RECORDS = {
    # A Pipeline's `memory` is left out: it is a folder of pickles, which a refit would open.
    "pipeline": _record(Pipeline, "steps transform_input verbose"),
    "estimator.cox": _estimator(BayesianCoxPH, "ties"),
    "estimator.gamma_process": _estimator(GammaProcessPH, "confidence rate"),
    "estimator.piecewise": _estimator(PiecewiseExponentialPH, "n_intervals order cut_points"),
    "estimator.monotone_spline": _estimator(MonotoneSplinePH, "n_knots time_scale"),
    "estimator.competing_risks": _record(
        CompetingRisks, "estimator cause", "estimators=estimators_"
    ),
    "transformer.bspline": _transformer(
        BSplineBasis, "columns n_knots degree penalty penalty_order jitter"
    ),
    "transformer.frailty": _transformer(FrailtyEncoder, "columns slope"),
    "transformer.ridge": _transformer(RidgeBlock, "columns name"),
    "transformer.spatial": _transformer(SpatialBasis, "columns n_basis"),
    "term.block": _record(BlockTerm, "replaces basis fingerprint n_rows labelled"),
    "term.fingerprint": _record(Fingerprint, "start mixing"),
    "term.frailty": _record(Frailty, "replaces labels slopes slope_scales"),
    "basis.spline": _record(SplineBasis, "knots centres half_widths polynomials n_trend scales"),
    "basis.standardised": _record(Standardiser, "name means factors"),
    "basis.thin_plate": _record(ThinPlateBasis, "centre radius knots means weights n_trend scales"),
    "design.encoding": _record(
        Encoding,
        "layout sources destinations dummies centres multipliers groupings slope_columns strata "
        "offset_column offset_centre",
    ),
    "design.dummies": _record(Dummies, "codes start"),
    "design.labels": _record(LabelCodes, "columns labels title tagged"),
    "design.layout": _record(Layout, "linear_names trend_names scales spreads terms"),
    "design.term": _record(Term, "name start stop spread labels grouping rotation"),
    "posterior": _record(Posterior, "state=_state"),
    "posterior.state": _record(
        PosteriorState, "layout n_baseline mixture marginals sd_priors baseline level_shares seed"
    ),
    "posterior.mixture": _record(Mixture, "weights log_sds means factors anchors levels n_chains"),
    "posterior.levels": _record(EliminatedLevels, "intercepts loadings roots"),
    "posterior.marginal": _record(Marginal, "grid log_density cdf"),
    "baseline.step": _record(
        StepBaseline, "times shares stratum_starts bin_starts shapes log_jumps slopes bends"
    ),
    "baseline.piecewise": _record(PiecewiseBaseline, _SPLINE_BASELINE),
    "baseline.monotone": _record(MonotoneBaseline, f"{_SPLINE_BASELINE} log_time"),
    "prior.normal": _record(priors.Normal, "sd mean"),
    "prior.exponential": _record(priors.Exponential, "median"),
    "prior.half_normal": _record(priors.HalfNormal, "scale"),
    "prior.half_cauchy": _record(priors.HalfCauchy, "scale"),
    "prior.fixed": _record(priors.Fixed, "value"),
}
NAMES = {record.kind: name for name, record in RECORDS.items()}


def scorer_name(value: Any) -> str | None:
    """Name one of our scorers, as a search holds them. A public name is stable already."""
    if isinstance(value, FunctionType) and value in scorers().values():
        return value.__name__
    return None


def scorers() -> dict[str, Any]:
    """Return the scorers of `sksurv_bayes.metrics` by name."""
    from sksurv_bayes import metrics

    return {name: getattr(metrics, name) for name in metrics.__all__ if name.endswith("_scorer")}
