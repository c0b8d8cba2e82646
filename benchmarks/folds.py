"""Cross-validation on shared folds, for the benchmarks of predictive accuracy."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Memory
from sklearn.base import clone
from sklearn.model_selection import RepeatedStratifiedKFold
from threadpoolctl import threadpool_limits

N_FOLDS = 5
OURS = "AutoCoxPH"


def command_line(description, data_sets):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", nargs="+", choices=data_sets, default=data_sets)
    parser.add_argument("--cache", help="a folder that keeps the peers' results between runs")
    parser.add_argument("--output", help="a CSV file for the result of every fold")
    return parser.parse_args()


def stratified_folds(y, n_folds=N_FOLDS, repeats=1):
    splitter = RepeatedStratifiedKFold(n_splits=n_folds, n_repeats=repeats, random_state=0)
    return list(splitter.split(y, y[y.dtype.names[0]]))


def run_fold(model, X, y, train, test, scorers):
    """Fit on one thread, and return the CPU seconds, the scores and the fit's warnings."""
    with threadpool_limits(1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.process_time()
            fitted = clone(model).fit(X.iloc[train], y[train])
            seconds = time.process_time() - start
        scores = {name: scorer(fitted, X.iloc[test], y[test]) for name, scorer in scorers.items()}
    return {**scores, "seconds": seconds, "warnings": " | ".join(str(w.message) for w in caught)}


def cross_validate(data, models, X, y, folds, scorers, cache=None):
    """Return a row for each model and fold. AutoCoxPH is never cached."""
    cached = Memory(cache, verbose=0).cache(run_fold)
    run_fold(models[OURS], X, y, *folds[0], {})  # Loads the compiled kernels.
    rows = []
    for name, model in models.items():
        run = run_fold if name == OURS else cached
        for fold, (train, test) in enumerate(folds):
            result = run(model, X, y, train, test, scorers)
            rows.append({"data": data, "model": name, "fold": fold, **result})
    return pd.DataFrame(rows)


def score_table(results, score):
    """Tabulate mean scores, each peer's with the standard error of its difference from ours.

    Folds share training rows, so the variance has Nadeau and Bengio's correction. The data sets
    are independent, which gives the error of the mean over them.
    """
    means, variances = {}, {}
    for data, part in results.groupby("data", sort=False):
        scores = part.pivot(index="fold", columns="model", values=score)[part["model"].unique()]
        means[data] = scores.mean()
        differences = scores.sub(scores[OURS], axis=0)
        variances[data] = differences.var() * (1 / len(scores) + 1 / (N_FOLDS - 1))
    means, variances = pd.DataFrame(means).T, pd.DataFrame(variances).T
    means.loc["mean"], variances.loc["mean"] = means.mean(), variances.mean() / len(variances)
    errors = np.sqrt(variances).map(" ({:.4f})".format).assign(**{OURS: ""})
    return means.map("{:.4f}".format) + errors


def seconds_table(results):
    seconds = results.pivot_table("seconds", "data", "model", sort=False)
    return seconds.map("{:.2f}".format)


def show(title, table):
    lines = [["data", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
    print(f"\n{title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n")


def report_warnings(results):
    ours = results[(results["model"] == OURS) & (results["warnings"] != "")]
    print(f"\n{len(ours)} of our {(results['model'] == OURS).sum()} fits warned.")
    each = ours.assign(warnings=ours["warnings"].str.split(" | ", regex=False)).explode("warnings")
    # Messages of one kind differ only in their later words.
    for (data, _), alike in each.groupby(["data", each["warnings"].str[:25]], sort=False):
        print(f"- {data}, in {len(alike)}, such as: {alike['warnings'].iloc[0]}")
