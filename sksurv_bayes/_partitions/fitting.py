"""From an estimator and a Dask DataFrame to a fitted estimator."""

import copy
import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from sksurv_bayes._design.dense import dense_places
from sksurv_bayes._design.outcome import merge_ties, starts_run
from sksurv_bayes._design.training import Learned, TrainingData, prepare_training
from sksurv_bayes._estimators.base import adopt
from sksurv_bayes._estimators.cox import BayesianCoxPH
from sksurv_bayes._estimators.fit import Fit
from sksurv_bayes._estimators.fit_warnings import fit_warnings
from sksurv_bayes._estimators.fitting import Elsewhere, fit_posterior
from sksurv_bayes._estimators.latent_model import MOST_DENSE_LEVELS, check_size, lay_out
from sksurv_bayes._likelihoods.binned_risk_sets import MOST_BINS
from sksurv_bayes._likelihoods.partial import partial_likelihood
from sksurv_bayes._likelihoods.time_axis import TieRule
from sksurv_bayes._partitions.cluster import Cluster, connect
from sksurv_bayes._partitions.learning.measure import Measures, measure, with_outliers
from sksurv_bayes._partitions.learning.sample import Sampler
from sksurv_bayes._partitions.learning.source import Piece, Source
from sksurv_bayes._partitions.learning.survey import Survey, Terms, learn_terms, take_survey
from sksurv_bayes._partitions.request import Request, Roles, read_request
from sksurv_bayes._partitions.rows.clock import Clock, keys_of
from sksurv_bayes._partitions.rows.loading import Allotment, load
from sksurv_bayes._partitions.sums.partitioned import PartitionedSums
from sksurv_bayes._partitions.sums.sweeps import Sweeps
from sksurv_bayes._terms.variables import Table
from sksurv_bayes._threads import use_cores

# A block has about so many numbers, 32 MB, of which each row takes some beside its columns. A task
# then far outlasts Dask's millisecond, and a small worker has room for its copies.
_CELLS_A_BLOCK, _CELLS_BESIDE_COLUMNS = 4_000_000, 12


def fit_frame(estimator: Any, frame: Any, roles: Roles) -> BayesianCoxPH:
    """Fit a clone of the estimator."""
    request = read_request(estimator, frame._meta, roles)
    fitted: BayesianCoxPH = clone(estimator)
    names = request.model.whole_frame.columns.tolist()
    fitted.n_features_in_, fitted.feature_names_in_ = len(names), np.array(names, dtype=object)
    with connect(verbose=bool(fitted.verbose)) as cluster, use_cores(fitted.n_jobs):
        adopt(fitted, _fit(fitted, request, cluster, Source(frame[request.columns], roles)))
    for message, category in fit_warnings(fitted.diagnostics_):
        warnings.warn(message, category, stacklevel=3)
    return fitted


def _fit(estimator: BayesianCoxPH, request: Request, cluster: Cluster, source: Source) -> Fit:
    survey = take_survey(cluster, source, request)
    terms = learn_terms(request, survey)
    n_blocks = _count_blocks(survey, terms)

    def tasks(function: Callable[[Piece], Any]) -> list[Any]:
        return source.on_pieces(function, survey.lengths, n_blocks)

    def run_pass(purpose: str, function: Callable[[Piece], Any]) -> Any:
        cluster.begin_pass(purpose)
        return cluster.total_of(tasks(function))

    sampler = Sampler.plan(terms.stratum_rows, survey.n_events, n_blocks)
    job = functools.partial(measure, terms, request.model.offsets, sampler)
    measures: Measures = run_pass("measuring the columns", job)
    frame, counts = measures.sample.joined()
    outcome, weights = request.roles.read(frame)
    model = copy.copy(request.model)
    model.frame = frame[model.frame.columns]
    search = functools.partial(run_pass, "looking for outliers")
    moments = with_outliers(measures.pooled.moments, terms, Table(frame), weights * counts, search)
    learned = Learned(terms.fitted, terms.strata, moments, measures.offset / survey.weight)
    sample: TrainingData = prepare_training(model, merge_ties(outcome), weights * counts, learned)

    strata, outcome, counts = sample.rows.strata, sample.outcome, sample.table.chosen(counts)
    likelihood = partial_likelihood(outcome, sample.weights, strata, ties="breslow")
    shape = lay_out(sample, likelihood, survey.n_rows, survey.event_weight, may_link=False)
    check_size(replace(shape, n_rows=len(counts)), len(counts), 1, 0)
    if shape.n_eliminated and len(terms.stratum_rows) > MOST_BINS:
        raise ValueError(
            f"A partitioned fit cannot take a frailty of {shape.n_levels:,} levels beside "
            f"{len(terms.stratum_rows):,} strata: the limit is {MOST_BINS:,} strata. Merge strata, "
            "or drop the frailty."
        )
    times = [outcome.lower] if outcome.entry is None else [outcome.lower, outcome.entry]
    keys = np.concatenate([keys_of(strata, one) for one in times])
    clock = Clock.choose(measures.times, keys, np.tile(counts, len(times)), n_blocks)
    meaning = estimator.weight_type
    if meaning == "auto":
        meaning = "unstated" if survey.n_with_fractions else "frequency"
    n_event_times = survey.n_events if clock.has_stretches else None
    ties = TieRule(estimator.ties == "efron", meaning == "frequency", n_event_times)
    allotment = None
    if clock.has_stretches:
        rows = Allotment.estimate(clock, strata, outcome, counts, terms.stratum_rows)
        allotment = Allotment(rows, int(np.ceil(n_blocks * rows.sum() / survey.n_rows - 1e-6)))
    example = Piece(0, frame.iloc[:1], *request.roles.read(frame.iloc[:1]))
    loaded = load(cluster, tasks, sample, (shape, clock, ties), allotment, example)
    sums = PartitionedSums(Sweeps(cluster, loaded))
    fit = fit_posterior(estimator, sample, Elsewhere(sums, terms.level_shares))
    (exits,) = sums.exit_times
    counted = {"n_rows": survey.n_rows, "n_events": survey.n_events, "weight_type": meaning}
    diagnostics = fit.diagnostics | counted | {"n_passes": cluster.n_passes}
    return replace(fit, unique_times=exits[starts_run(exits)], diagnostics=diagnostics)


def _count_blocks(survey: Survey, terms: Terms) -> int:
    n_levels = len(terms.level_shares)
    width = len(dense_places(terms.fitted)[1]) + _CELLS_BESIDE_COLUMNS
    width += n_levels * (n_levels <= MOST_DENSE_LEVELS and survey.n_rows < 1e6)
    return -(-sum(survey.lengths) * width // _CELLS_A_BLOCK)
