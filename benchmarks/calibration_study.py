"""How often 95 % intervals hold the truth, over random untidy designs and by kind of design."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from sklearn.linear_model import LogisticRegression

import sksurv_bayes as sb
from benchmarks.markdown import print_table
from benchmarks.untidy_designs import ESTIMATORS, FEATURES, draw_design
from sksurv_bayes.inspection import marginal_survival, treatment_effect
from sksurv_bayes.prediction import risk_scores, survival_curves

ANSWERS = ["effects", "contrasts", "early", "late", "population", "treatment"]
SIZES = ["under 30 events", "30 to 300 events", "over 300 events", "under 200 rows"]
# A design is ordinary if it has none of these, for which a warning can be the right answer.
UNUSUAL = {"rare", "outlier", "coarse ties", "under 30 events"}
ROWS_CHECKED = 8


def check_design(seed):
    """Return the kinds of a design, what its fit warned of, and each answer's coverage."""
    design = draw_design(seed)
    record = {"seed": seed, "kinds": design.kinds}
    if not design.y["event"].any():
        return record | {"warning": "no events"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design.model.fit(design.X, design.y, design.weights)
    record["warning"] = str(caught[0].message)[:40] if caught else ""
    for name, (answer, truth) in {} if caught else _answers(design).items():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                table = answer()
            except (UserWarning, ValueError):  # It said that it cannot tell.
                continue
        record[name] = np.mean((table["lower"] <= truth) & (truth <= table["upper"]))
    return record


def _answers(design):
    model, X, shares = design.model, design.X, design.weights / design.weights.sum()
    early, middle, late = np.quantile(
        design.y["time"][design.y["event"]], [0.1, 0.5, 0.9], method="lower"
    )
    if not design.period:  # An event's own time would favour the estimate that jumps there.
        early, middle, late = (
            np.array([0.1, 0.5, 0.85]) ** (1 / design.shape) * design.y["time"].max()
        )
    rows = np.flatnonzero(X["x"].abs() < 100)[:ROWS_CHECKED]
    some, valid = X.iloc[rows], X["x"].abs() < 100
    is_step = type(model) in ESTIMATORS[:2]
    grid = (
        np.arange(0, late - 1e-12, design.period)
        if design.period and is_step
        else late * (np.arange(400) + 0.5) / 400
    )
    untreated = design.eta - design.effects["treated"] * X["treated"].to_numpy()
    areas = [design.survival(grid, untreated + arm * design.effects["treated"]) for arm in (0, 1)]
    average = {"sample_weight": shares[valid]}
    return {
        "effects": (model.summary, pd.Series(design.effects)[model.summary().index]),
        "contrasts": (lambda: risk_scores(model, some), design.eta[rows] - shares @ design.eta),
        "early": (lambda: survival_curves(model, some, [early]), design.survival([early])[rows, 0]),
        "late": (lambda: survival_curves(model, some, [late]), design.survival([late])[rows, 0]),
        "population": (
            lambda: marginal_survival(model, X[valid], [middle], **average),
            np.average(design.survival([middle])[valid, 0], weights=shares[valid]),
        ),
        "treatment": (
            lambda: treatment_effect(model, X[valid], "treated", late, values=(0, 1), **average),
            late * np.average((areas[1] - areas[0]).mean(axis=1)[valid], weights=shares[valid]),
        ),
    }


def check_propensity(seed, n_rows=500, effect=-0.5):
    """Weigh a confounded treatment by an estimated propensity. The marginal hazards are known."""
    rng = np.random.default_rng(seed)
    confounder = rng.normal(size=(n_rows, 1))
    X = pd.DataFrame({"treated": rng.random(n_rows) < special.expit(0.8 * confounder[:, 0] - 0.4)})
    time = -special.log_ndtr(0.4 * confounder[:, 0] + 0.84**0.5 * rng.normal(size=n_rows))
    time /= np.exp(effect * X["treated"].to_numpy())
    chances = LogisticRegression(C=np.inf).fit(confounder, X["treated"]).predict_proba(confounder)
    weights = 1 / chances[np.arange(n_rows), X["treated"].astype(int)]
    model = ESTIMATORS[seed[1] % 4](weight_type="sampling")
    model.fit(X, sb.make_target(np.minimum(time, 1.5), time < 1.5), weights)
    rates = np.exp([0, effect])
    arms = pd.DataFrame({"treated": [False, True]})
    return [
        np.mean((table["lower"] <= truth) & (truth <= table["upper"]))
        for table, truth in (
            (model.summary(), effect),
            (survival_curves(model, arms, [1]), np.exp(-rates)),
            (treatment_effect(model, X, "treated", 1), np.diff(-np.expm1(-rates) / rates).item()),
        )
    ]


def cell(values):
    """Star a coverage that is outside 0.91 to 0.99 by more than two Monte Carlo errors."""
    values = values.dropna()
    # A cell in which every interval covers has the error of one miss.
    mean, error = values.mean(), max(values.sem(), 1 / len(values))
    return f"{mean:.2f}" + ("*" if not 0.91 - 2 * error <= mean <= 0.99 + 2 * error else "")


def report(results):
    """Print coverage among the fits that gave no warning."""
    rows = []
    for kind in ["all", *FEATURES, *SIZES, *(one.__name__ for one in ESTIMATORS)]:
        chosen = results[[kind == "all" or kind in kinds for kinds in results["kinds"]]]
        quiet = chosen[chosen["warning"] == ""]
        counts = [f"{len(chosen):,}", f"{1 - len(quiet) / len(chosen):.0%}"]
        rows.append([kind, *counts, *(cell(quiet[name]) if len(quiet) else "" for name in ANSWERS)])
    print_table(["kind", "designs", "warned", *ANSWERS], rows)
    ordinary = results[[not UNUSUAL & set(kinds) for kinds in results["kinds"]]]
    print(f"{(ordinary['warning'] != '').mean():.1%} of {len(ordinary):,} ordinary designs warned.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=1200)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--save", help="a pickle file for the results of each design")
    arguments = parser.parse_args()
    seeds = [(arguments.seed, number) for number in range(arguments.designs)]
    with Parallel(n_jobs=-1) as parallel:
        results = pd.DataFrame(parallel(map(delayed(check_design), seeds)))
        propensity = np.mean(parallel(map(delayed(check_propensity), seeds[:1000])), axis=0)
    if arguments.save:
        results.to_pickle(arguments.save)
    report(results)
    print(
        "With propensity weights: effect {:.3f}, curves {:.3f}, treatment {:.3f}.".format(
            *propensity
        )
    )
