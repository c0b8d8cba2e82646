"""Rank AutoCoxPH among the 21 tuned learners of the neutral study, on its 34 tables and folds.

Run it as: python -m benchmarks.neutral_study PATH

PATH is a clone of slds-lmu/paper_2023_survival_benchmark. Its files need the package rdata.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sksurv.metrics import concordance_index_censored
from threadpoolctl import threadpool_limits

from benchmarks import study_data
from benchmarks.markdown import print_table
from benchmarks.study_data import DEVELOPMENT, MEASURES
from sksurv_bayes import AutoCoxPH, BayesianCoxPH
from sksurv_bayes.exceptions import DataWarning
from sksurv_bayes.priors import Normal

OURS, COX = "AutoCoxPH", "CPH"
TITLES = {"harrell_c": "Concordance", "isbs": "Integrated Brier score"}
SIGNS = {"harrell_c": 1, "isbs": -1}  # So that more is better.
ROWS_AT_ONCE = 2000


def harrell(test, risks):
    return concordance_index_censored(test["event"], test["time"], risks, tied_tol=0)[0]


def survival(model, X, times):
    """Return the model's curves, with a column a time."""
    passed, parts = np.searchsorted(model.unique_times_, times, side="right"), []
    for start in range(0, len(X), ROWS_AT_ONCE):
        curves = model.predict_survival_function(X[start : start + ROWS_AT_ONCE], return_array=True)
        parts.append(np.where(passed > 0, curves[:, passed - 1], 1.0))
    return np.vstack(parts)


def run_fold(study, name, fold):
    """Score our model on one fold, and the two models that check this harness."""
    X, y = study_data.load_table(study, name)
    train, test = study_data.load_folds(study, name)[fold]
    grid, result = study_data.brier_grid(y[test]), {"task_id": name, "iteration": fold}
    curve = study_data.kaplan_meier(y[train]["time"], y[train]["event"], grid)
    result["KM"] = study_data.integrated_brier(y[train], y[test], curve[None])
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        if all(pd.api.types.is_numeric_dtype(dtype) for dtype in X.dtypes):
            cox = BayesianCoxPH(coef_prior=Normal(1e6), inference="laplace")
            result[COX] = harrell(y[test], cox.fit(X.iloc[train], y[train]).predict(X.iloc[test]))
        study_data.load_kernels()
        warnings.simplefilter("always")
        start = time.process_time()
        model = AutoCoxPH(n_jobs=1).fit(X.iloc[train], y[train])
        result["seconds"] = time.process_time() - start
        result["warnings"] = " | ".join(str(one.message)[:70] for one in caught)
        warnings.simplefilter("ignore", DataWarning)  # A test fold may have a new label.
        result["harrell_c"] = harrell(y[test], model.predict(X.iloc[test]))
        result["isbs"] = study_data.integrated_brier(
            y[train], y[test], survival(model, X.iloc[test], grid)
        )
    return result


def by_table(results, published, measure):
    """Return a row a table and a column a learner, with ours among them."""
    folds = published[measure].reindex(results.index).assign(**{OURS: results[measure]})
    return folds.groupby("task_id").mean()


def mean_ranks(scores, measure):
    return (SIGNS[measure] * scores).rank(axis=1, ascending=False).mean().sort_values()


def critical_difference(scores):
    """Bonferroni and Dunn's, for comparing each learner with one, at the level 0.05."""
    n_tables, count = scores.shape
    return stats.norm.isf(0.025 / (count - 1)) * np.sqrt(count * (count + 1) / (6 * n_tables))


def check_harness(results, published):
    rows = []
    for learner, measure in (("KM", "isbs"), (COX, "harrell_c")):
        gaps = (results[learner] - published[measure][learner]).dropna().abs()
        worst = gaps.groupby("task_id").mean()
        rows.append(
            [
                learner,
                measure,
                len(worst),
                f"{gaps.median():.1e}",
                f"{worst.max():.1e} ({worst.idxmax()})",
            ]
        )
    print_table(
        ["check", "measure", "tables", "median gap in a fold", "largest mean gap in a table"], rows
    )


def compare(scores, measure):
    in_development = scores.index.isin(DEVELOPMENT)
    parts = {
        "all": scores,
        "development": scores[in_development],
        "held out": scores[~in_development],
    }
    rows = []
    for title, part in parts.items():
        if len(part) < 2:
            continue
        ranks, others = mean_ranks(part, measure), SIGNS[measure] * part.drop(columns=OURS)
        best, next_best = others.mean().idxmax(), ranks.drop(OURS).idxmin()
        rows.append([
            title, f"{part[OURS].mean():.4f}", f"{part[COX].mean():.4f}",
            f"{part[best].mean():.4f} ({best})", f"{abs(others.max(axis=1).mean()):.4f}",
            f"{ranks[OURS]:.2f}", f"{ranks[next_best]:.2f} ({next_best})", f"{ranks[COX]:.2f}",
            f"{critical_difference(part):.2f}",
            f"{stats.wilcoxon(part[OURS], part[COX]).pvalue:.1g}",
        ])  # fmt: skip
    header = [TITLES[measure], "ours", "Cox", "best learner", "best for each table", "our rank"]
    print_table([*header, "next rank", "Cox's rank", "critical difference", "Wilcoxon's p"], rows)


def list_tables(results, scores):
    rows = []
    for name, folds in results.groupby("task_id"):
        rows.append([name + "*" * (name in DEVELOPMENT)])
        for measure, table in scores.items():
            own = table.loc[name]
            rank = (SIGNS[measure] * own).rank(ascending=False)[OURS]
            rows[-1] += [f"{own[OURS]:.4f}", f"{own[OURS] - own[COX]:+.4f}", f"{rank:g}"]
        rows[-1] += [f"{folds['seconds'].mean():.2f}", (folds["warnings"] != "").sum()]
    header = ["table", "C", "less Cox's", "rank", "Brier", "less Cox's", "rank", "CPU seconds"]
    print_table([*header, "folds that warned"], rows)
    seconds = results["seconds"].groupby("task_id").mean()
    print(
        f"{len(results)} folds. CPU seconds a fit: median over the tables {seconds.median():.2f},"
    )
    print(f"largest of any fold {results['seconds'].max():.1f}. * marks a development table.")
    print(
        results.loc[results["warnings"] != ""].groupby(["task_id", "warnings"]).size().to_string()
    )


def draw_ranks(scores, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.2), layout="constrained")
    for ax, (measure, table) in zip(figure.subplots(1, 2), scores.items(), strict=True):
        ranks, reach = mean_ranks(table, measure), critical_difference(table)
        ax.axvspan(ranks[COX] - reach, ranks[COX] + reach, color="0.92", linewidth=0)
        colours = [{OURS: "#D55E00", COX: "black"}.get(name, "#0072B2") for name in ranks.index]
        ax.scatter(ranks, range(len(ranks)), color=colours, zorder=3)
        ax.set_yticks(range(len(ranks)), [study_data.LEARNERS.get(x, x) for x in ranks.index])
        for label, name in zip(ax.get_yticklabels(), ranks.index, strict=True):
            label.set(fontsize="small", fontweight="bold" if name in (OURS, COX) else "normal")
        ax.set(
            xlabel=f"Mean rank over {len(table)} tables", title=TITLES[measure], xlim=(0.5, None)
        )
        ax.invert_yaxis()
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Grey: within the Bonferroni-Dunn critical difference of Cox", size="small")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", metavar="PATH")
    parser.add_argument("--tables", nargs="+", help="by default, all")
    parser.add_argument("--jobs", type=int, default=-1, help="processes")
    parser.add_argument("--picture", default="neutral_study.png")
    parser.add_argument("--output", help="a CSV file for the result of every fold")
    arguments = parser.parse_args()
    study, names = arguments.study, arguments.tables or study_data.table_names(arguments.study)
    folds = [(name, fold) for name in names for fold in study_data.load_folds(study, name)]
    results = pd.DataFrame(Parallel(arguments.jobs)(delayed(run_fold)(study, *x) for x in folds))
    results = results.set_index(["task_id", "iteration"])
    if arguments.output:
        results.to_csv(arguments.output)
    published = {measure: study_data.published_scores(study, measure) for measure in MEASURES}
    scores = {measure: by_table(results, published, measure) for measure in MEASURES}
    check_harness(results, published)
    for measure, table in scores.items():
        compare(table, measure)
    list_tables(results, scores)
    draw_ranks(scores, arguments.picture)


if __name__ == "__main__":
    main()
