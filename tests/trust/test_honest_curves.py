"""Curves have no bias in small strata, no band of zero width, and no silence past follow-up."""

import numpy as np
import pandas as pd
import pytest
from cohorts import STEP_BASELINES
from numpy.testing import assert_allclose
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from sksurv_bayes import (
    BayesianCoxPH,
    CompetingRisks,
    PiecewiseExponentialPH,
    make_competing_target,
    make_target,
)
from sksurv_bayes.datasets import load_gehan, load_lung, load_veteran
from sksurv_bayes.exceptions import ApproximationWarning, DataWarning
from sksurv_bayes.inspection import marginal_survival, partial_dependence, treatment_effect
from sksurv_bayes.prediction import (
    baseline_hazard,
    cumulative_incidence,
    restricted_mean,
    survival_along_path,
    survival_curves,
    survival_quantile,
)
from sksurv_bayes.priors import Fixed


@pytest.mark.parametrize("load", [load_gehan, load_lung, load_veteran])
def test_without_covariates_the_curve_is_kaplan_meiers(load):
    _, y = load()
    X = pd.DataFrame(index=range(len(y)))
    times, expected = kaplan_meier_estimator(y["event"], y["time"])
    deaths = np.array([(y["event"] & (y["time"] == time)).sum() for time in times])
    at_risk = (y["time"] >= times[:, None]).sum(axis=1)
    kept = (np.cumsum(deaths) >= 5) & (expected > 0)
    errors = expected * np.sqrt(np.cumsum(deaths / at_risk / np.maximum(at_risk - deaths, 1)))
    found = survival_curves(BayesianCoxPH().fit(X, y), X[:1], times[kept])
    assert_allclose((found["mean"] - expected[kept]) / errors[kept], 0, atol=0.1)
    assert_allclose(found["sd"], errors[kept], rtol=0.3)


@pytest.mark.parametrize("size", [2, 4, 10])
@pytest.mark.parametrize("Estimator", STEP_BASELINES)
def test_small_strata_do_not_bias_a_population(Estimator, size):
    rng = np.random.default_rng(size)
    X = pd.DataFrame({"treated": rng.integers(2, size=600), "set": np.arange(600) // size})
    time = rng.exponential(np.exp(0.7 * X["treated"]))
    model = Estimator(strata="set").fit(X, make_target(np.minimum(time, 2), time < 2))
    found = marginal_survival(model, X, [0.5, 1.5])
    assert_allclose(found["mean"], [(time > 0.5).mean(), (time > 1.5).mean()], atol=0.02)
    rates = np.exp([0, -0.7])
    effect = treatment_effect(model, X, "treated", 1.5).iloc[0]
    truth = np.diff(-np.expm1(-1.5 * rates) / rates).item()
    assert abs(effect["mean"] - truth) < 3 * effect["sd"] < 0.2


def test_smooth_baselines_for_small_strata_warn_of_averages():
    X = pd.DataFrame({"set": np.arange(80) // 4})
    y = make_target(np.random.default_rng(0).exponential(size=80), np.ones(80))
    model = PiecewiseExponentialPH(strata="set", n_intervals=1).fit(X, y)
    with pytest.warns(ApproximationWarning, match="average over rows is biased"):
        marginal_survival(model, X, [1])


@pytest.fixture(scope="module", params=STEP_BASELINES)
def quiet_stratum(request):
    time = np.append(np.ones(6), np.random.default_rng(0).exponential(5, 100))
    X = pd.DataFrame({"site": np.where(np.arange(106) < 6, "quiet", "busy")})
    return request.param(strata="site").fit(X, make_target(time, X["site"] == "busy")), X


def test_no_events_give_clopper_and_pearsons_bound(quiet_stratum):
    model, X = quiet_stratum
    for found in (
        survival_curves(model, X[:1], [1]),
        marginal_survival(model, X[:6], [1]),
        survival_along_path(model, X[:2], [0, 0.5], [1]),
        survival_curves(model, X[:1], [1], given=0.5),
        restricted_mean(model, X[:1], 1),
    ):
        assert_allclose(found[["mean", "lower", "upper"]], [[1, 0.025 ** (1 / 6), 1]], atol=0.03)
        assert found["sd"].item() > 0.1


def test_bands_have_a_width_from_time_0_on(quiet_stratum):
    model, X = quiet_stratum
    found = survival_curves(model, X[-1:], [0, 1e-9])
    assert_allclose(found["lower"], [1, 0.025 ** (1 / 100)], atol=0.01)
    for cumulative in (True, False):
        assert (baseline_hazard(model, [1e-9, 1], cumulative)["upper"] > 0).all()


def test_every_answer_past_its_own_stratum_warns(quiet_stratum):
    model, X = quiet_stratum
    for answer in (
        lambda: survival_curves(model, X[:1], [3]),
        lambda: survival_along_path(model, X[:1], [0], [3]),
        lambda: restricted_mean(model, X[:1], 3),
        lambda: marginal_survival(model, X, [3]),
        lambda: baseline_hazard(model, [3]),
        lambda: partial_dependence(model, X, "site", 3),
        lambda: treatment_effect(model, X, "site", 3),
        lambda: treatment_effect(model, X, "site", 3, average=False),
    ):
        with pytest.warns(DataWarning, match="past the last training time of a stratum, 1"):
            answer()
    survival_curves(model, X[-1:], [3])
    assert np.isinf(survival_quantile(model, X[:1])["mean"].item())


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_competing_risks_on_coarse_times_are_aalen_johansens(ties):
    rng = np.random.default_rng(0)
    time, cause = np.ceil(rng.exponential(2, 4000)), rng.choice([1, 2, 3], 4000, p=[0.5, 0.3, 0.2])
    X = pd.DataFrame(index=range(4000))
    model = CompetingRisks(BayesianCoxPH(ties=ties)).fit(X, make_competing_target(time, cause))
    found, share = survival_curves(model, X[:1], [3]), (time > 3).mean()
    assert found["mean"].item() == pytest.approx(share, abs=0.001)
    assert found["sd"].item() == pytest.approx(np.sqrt(share * (1 - share) / 4000), rel=0.1)
    _, expected = cumulative_incidence_competing_risks(cause, time)
    found = cumulative_incidence(model, X[:1], [1, 2, 3])
    assert_allclose(found["mean"], expected[1:, :3].ravel(), atol=0.001)


def gibbs_population(y, group, sd, time, n_sweeps=2500):
    """Sample a frailty model's levels and Breslow's jumps in turn; return the population curve."""
    rng, order = np.random.default_rng(0), np.argsort(y["time"])
    event, group, passed = y["event"][order], group[order], y["time"][order] <= time
    deaths, levels, curves = np.bincount(group, event), np.zeros(group.max() + 1), []
    for _ in range(n_sweeps):
        jumps = event * rng.exponential(1 / np.cumsum(np.exp(levels)[group][::-1])[::-1])
        curves.append(np.exp(-np.exp(levels) * jumps[passed].sum()).mean())
        exposure = np.bincount(group, np.cumsum(jumps))
        for step in rng.normal(0, 2, (4, len(levels))):
            gain = step * (deaths - (levels + step / 2) / sd**2)
            gain -= exposure * np.exp(levels) * np.expm1(step)
            levels += step * (gain > -rng.exponential(size=len(levels)))
    return np.array(curves[200:])


@pytest.mark.parametrize(("n_groups", "sd"), [(150, 2.5), (600, 2.5), (600, 1.0)])
def test_a_population_of_small_frailties_agrees_with_a_gibbs_sampler(n_groups, sd):
    rng, group = np.random.default_rng(1), np.arange(2 * n_groups) // 2
    time = rng.exponential(np.exp(rng.normal(0, sd, n_groups)[group]))
    X, y = pd.DataFrame({"id": group}), make_target(np.minimum(time, 1), time < 1)
    model = BayesianCoxPH(formula="frailty(id)", sd_prior=Fixed(sd)).fit(X, y)
    found, expected = (
        marginal_survival(model, X, [0.7]).iloc[0],
        gibbs_population(y, group, sd, 0.7),
    )
    assert abs(found["mean"] - expected.mean()) < 0.3 * expected.std()
    assert found["sd"] == pytest.approx(expected.std(), rel=0.12)
