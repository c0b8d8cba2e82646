import io
import re
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from exponential_data import ESTIMATORS, fitted, simulate, true_rate
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline
from sksurv.nonparametric import kaplan_meier_estimator

from sksurv_bayes import (
    BayesianCoxPH,
    BSplineBasis,
    CompetingRisks,
    FrailtyEncoder,
    MonotoneSplinePH,
    SpatialBasis,
    make_competing_target,
    make_target,
    plotting,
)
from sksurv_bayes.datasets import (
    load_bcdeter,
    load_channing,
    load_rotterdam,
    load_veteran,
    simulate_frailty,
)
from sksurv_bayes.exceptions import DataWarning
from sksurv_bayes.inspection import smooth_effect
from sksurv_bayes.metrics import compare
from sksurv_bayes.prediction import survival_curves

mpl.use("agg")
# Names that matplotlib would take for broken mathematics, or leave out of a legend.
DOSE, COST, WARD, ARM, EAST = (rf"_{name} $\no$" for name in "dcwae")
LABELS = [r"_$\one$", r"_$\two$"]

X, y = simulate(200)
RNG = np.random.default_rng(0)
ODD = pd.DataFrame({DOSE: X["x"], ARM: np.take(LABELS, X["treated"])}).assign(
    **{WARD: np.resize([*LABELS, "c"], 200)},
    **{name: RNG.random(200) for name in (COST, EAST, "north")},
)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def odd():
    return make_pipeline(
        BSplineBasis(DOSE, n_knots=5),
        FrailtyEncoder(WARD),
        SpatialBasis([EAST, "north"], n_basis=8),
        BayesianCoxPH(strata=ARM, inference="laplace"),
    ).fit(ODD, y)


def written(ax):
    """The texts of the figure as it is drawn, where mathematics would be split up or fail."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(buffer := io.StringIO(), format="svg")
    return "\n".join(re.findall(r">([^<]*)</text>", buffer.getvalue()))


@pytest.mark.parametrize(
    ("name", "arguments", "text"),
    [
        ("hazard_ratios", [], COST),
        ("frailties", [], LABELS[0]),
        ("sd", [f"s({DOSE})"], DOSE),
        ("smooth", [ODD, DOSE], DOSE),
        ("surface", [ODD, [EAST, "north"]], EAST),
        ("surface", [ODD, [EAST, "north"], "prob_positive"], "Probability of excess risk"),
        ("partial_dependence", [ODD[:20], COST, 9], COST),
        ("partial_dependence", [ODD[:20], ARM, 9], LABELS[1]),
        ("survival", [ODD[:2].set_axis(LABELS)], LABELS[0]),
        ("marginal_survival", [ODD[:20], [0, 5], ARM], ARM),
        ("baseline_hazard", [], LABELS[1]),
        ("schoenfeld", [ODD, y, COST], COST),
        ("schoenfeld", [ODD, y, f"s({DOSE})"], f"Multiple of s({DOSE})"),
        ("calibration", [ODD, y, 9], "Observed risk by time 9"),
    ],
)
def test_a_plot_draws_on_the_given_axes_and_keeps_names_as_text(odd, ax, name, arguments, text):
    assert getattr(plotting, f"plot_{name}")(odd, *arguments, ax=ax) is ax
    assert ax.has_data()
    assert text in written(ax)
    assert not plt.get_fignums()


def test_incidence_and_comparison_keep_names_as_text():
    target = make_competing_target(y["time"], np.resize([*LABELS, "no"], 200), censored="no")
    model = CompetingRisks(BayesianCoxPH()).fit(X, target)
    ax = plotting.plot_cumulative_incidence(model, X[:1], time_unit=r"$\days$")
    assert all(text in written(ax) for text in [*LABELS, r"Time ($\days$)"])
    table = compare({label: fitted(ESTIMATORS[2 + i], 200) for i, label in enumerate(LABELS)}, X, y)
    ax = plotting.plot_comparison(table)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["elpd_diff"])
    assert all(label in written(ax) for label in LABELS)
    plt.close("all")


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:The time .* is past the last training time")
def test_curves_are_the_predicted_ones(estimator, ax):
    model = fitted(estimator, 200)
    plotting.plot_survival(model, X[:1], labels=["_first"], ax=ax)
    plotting.plot_survival(model, X[1:2], ax=ax)
    times, drawn = ax.lines[1].get_data()
    np.testing.assert_allclose(drawn, survival_curves(model, X[1:2], times)["mean"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_first", "Row 1"]
    assert (plotting.plot_baseline_hazard(model, ax=ax).lines[2].get_ydata() >= 0).all()


def test_the_forest_and_the_smooth_show_their_tables(odd, ax):
    model = fitted(BayesianCoxPH, 200)
    plotting.plot_hazard_ratios(model, ["treated", "x"], ax=ax)
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, np.exp(model.summary()[["lower", "upper"]][::-1]))
    assert ax.get_xscale() == "log"
    line = plotting.plot_smooth(odd, ODD, DOSE, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_xydata(), smooth_effect(odd, ODD, DOSE).iloc[:, :2])


def test_extreme_units_and_many_effects_or_levels_still_draw():
    wide = pd.DataFrame(RNG.normal(size=(200, 45))).add_prefix("g").assign(tiny=X["x"] * 1e-9)
    ax = plotting.plot_hazard_ratios(BayesianCoxPH().fit(wide, y), ax=Figure().subplots())
    assert "The clearest 40 of 46" in written(ax)
    groups, target, _ = simulate_frailty(60)
    model = make_pipeline(FrailtyEncoder("group"), BayesianCoxPH()).fit(groups, target)
    means = plotting.plot_frailties(model, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(
        means, np.sort(model[-1].posterior_.term_summary("frailty(group)")["mean"])
    )


def test_a_true_model_is_calibrated(ax):
    X, y = simulate(4000)
    predicted, observed = (
        plotting.plot_calibration(fitted(BayesianCoxPH), X, y, 9, ax=ax).lines[0].get_data()
    )
    truth = np.sort(-np.expm1(-9 * true_rate(X))).reshape(10, -1).mean(axis=1)
    np.testing.assert_allclose(predicted, truth, atol=0.03)
    np.testing.assert_allclose(observed, truth, atol=0.07)


def test_observed_risk_is_kaplan_meiers_with_delayed_entry(ax):
    X, y = load_channing()
    model = BayesianCoxPH().fit(X := X[["gender"]], y)
    plotting.plot_calibration(model, X, y, 1000, n_groups=1, ax=ax)
    times, survival = kaplan_meier_estimator(y["event"], y["time"], y["entry"])
    assert ax.lines[0].get_ydata() == pytest.approx(1 - survival[times <= 1000][-1])


def test_the_schoenfeld_trend_shows_a_fading_effect(ax):
    X, y = load_veteran()
    trend = plotting.plot_schoenfeld(BayesianCoxPH().fit(X, y), X, y, "karno", ax=ax).lines[0]
    early, late = trend.get_ydata()[[15, 80]]
    assert early < -0.05
    assert abs(late) < 0.02


def test_calibration_says_what_it_cannot_observe(ax):
    model = fitted(BayesianCoxPH, 200)
    with pytest.raises(ValueError, match="follow-up ends before"):
        plotting.plot_calibration(model, X, y, 40, n_groups=2, ax=ax)
    safe = model.predict(X) < np.median(model.predict(X))
    cut = make_target(np.where(safe, 1.0, y["time"]), y["event"] & ~safe)
    with pytest.warns(DataWarning, match="In 1 of 2 groups"):
        plotting.plot_calibration(model, X, cut, 5, n_groups=2, ax=ax)
    data = load_bcdeter()
    with pytest.raises(ValueError, match="interval censored"):
        plotting.plot_calibration(MonotoneSplinePH().fit(*data), *data, 20, ax=ax)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("hazard_ratios", [["age"]], "effects must be one of"),
        ("frailties", [], "no frailty"),
        ("sd", [], "no learned sd"),
        ("survival", [X], "room for 10 curves, not 200 rows"),
        ("survival", [X[:1], [5]], "two or more"),
        ("marginal_survival", [X[:11], None, "x"], "not 11 subgroups"),
        ("cumulative_incidence", [X], "this plot is for one"),
        ("surface", [X, ["x"]], "two coordinates"),
        ("surface", [X, [0, 1], "sd"], "statistic must"),
        ("schoenfeld", [X, y], "effect must be one of"),
        ("calibration", [X, y, -1], "horizon must"),
    ],
)
def test_a_refusal_leaves_no_empty_figure(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(plotting, f"plot_{name}")(fitted(BayesianCoxPH, 200), *arguments)
    assert not plt.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plotting.plot_hazard_ratios(fitted(BayesianCoxPH, 200))


def test_an_effect_in_the_year_0_does_not_flatten_the_forest():
    model = BayesianCoxPH(formula="chemo * year + size").fit(*load_rotterdam())
    ax = plotting.plot_hazard_ratios(model)
    low, high = ax.get_xlim()
    assert 0.5 < low < 1 < high < 5
    (arrow,) = (line for line in ax.lines if line.get_marker() == mpl.markers.CARETLEFT)
    assert arrow.get_ydata().tolist() == [0]
