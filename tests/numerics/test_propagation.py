"""Many sds by expectation propagation, against the quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sksurv_bayes as sb
from sksurv_bayes.exceptions import ApproximationWarning
from sksurv_bayes.prediction import risk_scores


def table(n_rows, n_columns):
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.random((n_rows, n_columns))).add_prefix("u")
    X["site"] = np.arange(n_rows) % 12
    eta = np.sin(5 * X["u0"]) + X["u1"] ** 2 + generator.normal(0, 0.3, 12)[X["site"]]
    time = generator.exponential(np.exp(-eta))
    formula = " + ".join(f"s(u{at}, n_knots=5)" for at in range(n_columns))
    return formula, X, sb.make_target(np.minimum(time, 2), time < 2)


@pytest.mark.parametrize("more", ["", " + frailty(site)"])
def test_it_agrees_with_the_quadrature(more):
    formula, X, y = table(700, 8)
    quick = sb.BayesianCoxPH(formula=formula + more).fit(X, y)
    slow = sb.BayesianCoxPH(formula=formula + more, n_nodes=4).fit(X, y)
    assert quick.diagnostics_["n_nodes"] <= 5 < slow.diagnostics_["n_nodes"]
    found, expected = risk_scores(quick, X), risk_scores(slow, X)
    assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.03)
    assert_allclose(found["sd"], expected["sd"], rtol=0.02)
    assert quick.log_marginal_likelihood_ == pytest.approx(slow.log_marginal_likelihood_, abs=0.1)
    sds = np.geomspace(0.003, 3, 50)
    assert quick.posterior_.terms == slow.posterior_.terms
    for term in slow.posterior_.terms:
        assert_allclose(*(m.posterior_.sd_cdf(term, sds) for m in (quick, slow)), atol=0.025)


def test_with_few_events_the_quadrature_takes_over_or_it_warns():
    formula, X, y = table(150, 8)
    assert sb.BayesianCoxPH(formula=formula).fit(X, y).diagnostics_["n_nodes"] > 5
    formula, X, y = table(70, 14)
    with pytest.warns(ApproximationWarning, match="many smooth terms for so few events"):
        assert sb.BayesianCoxPH(formula=formula).fit(X, y).diagnostics_["converged"]


def test_a_smooth_baseline_keeps_its_own_nodes():
    formula, X, y = table(700, 8)
    found = sb.PiecewiseExponentialPH(formula=formula).fit(X, y)
    expected = risk_scores(sb.BayesianCoxPH(formula=formula).fit(X, y), X)
    assert found.diagnostics_["n_nodes"] == 5
    assert_allclose((found.predict(X) - expected["mean"]) / expected["sd"], 0, atol=0.3)
