"""The tables, folds, published scores and measures of the neutral study of Burk and others.

Its files are read from a clone of slds-lmu/paper_2023_survival_benchmark, with the package rdata.
"""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from sksurv_bayes import AutoCoxPH, make_target
from sksurv_bayes.datasets import load_leukemia

# The tables on which AutoCoxPH was designed. The other 17 were run only afterwards.
DEVELOPMENT = (  # noqa: SIM905
    "aids.id bladder0 CarpenterFdaData channing check_times colrec dataFTR e1684 gbsg grace "
    "kidtran lung mgus nwtco rdata support veteran"
).split()
# The study's short names, where they do not explain themselves.
LEARNERS = {
    "AFT": "Parametric AFT", "AK": "Akritas", "CIF": "Conditional forest", "CoxB": "CoxBoost",
    "CPH": "Cox", "Flex": "Flexible splines", "GLMN": "Elastic net", "KM": "Kaplan-Meier",
    "MBSTAFT": "mboost AFT", "MBSTCox": "mboost Cox", "NEL": "Nelson-Aalen",
    "ORSF": "Oblique forest", "Pen": "Penalised Cox", "RAN": "ranger", "RFSRC": "randomForestSRC",
    "RRT": "Relative risk tree", "SSVM": "Survival SVM", "XGBAFT": "XGBoost AFT",
    "XGBCox": "XGBoost Cox",
}  # fmt: skip
MEASURES = ("harrell_c", "isbs")


def table_names(study):
    return sorted((path.stem for path in Path(study, "datasets").glob("*.rds")), key=str.lower)


@cache
def load_table(study, name):
    table = _read_rds(Path(study, "datasets", f"{name}.rds"))
    return table.drop(columns=["time", "status"]), make_target(table["time"], table["status"] == 1)


@cache
def load_folds(study, name):
    """Return the training and the test rows of each fold, by the study's number for it."""
    rows = pd.read_csv(Path(study, "resamplings", "repeated_cv", f"{name}.csv"))
    return {
        number: tuple(
            own.loc[own["set"] == part, "row_id"].to_numpy() - 1 for part in ("train", "test")
        )
        for number, own in rows.groupby("iteration")
    }


@cache
def load_kernels():
    """Keep that out of the first fit's time in each process."""
    AutoCoxPH(n_jobs=1).fit(*load_leukemia())


def published_scores(study, measure):
    """Return a row for each table and fold, and a column for each learner that has the measure."""
    scores = _read_rds(Path(study, "results", "production", "scores.rds"))
    scores = scores[scores["tune_measure"].str.contains(measure)]
    scores = scores.astype(
        {"task_id": object, "learner_id": object, "iteration": int, measure: float}
    )
    return scores.pivot_table(measure, ["task_id", "iteration"], "learner_id")


def brier_grid(test):
    """The fold's times, up to the first at which under a fifth of it is at risk."""
    times = np.unique(test["time"])
    at_risk = len(test) - np.searchsorted(np.sort(test["time"]), times)
    return times[: np.append(np.flatnonzero(5 * at_risk < len(test)), len(times))[0] + 1]


def kaplan_meier(time, event, at):
    distinct, which = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(which)[::-1])[::-1]
    curve = np.append(1.0, np.cumprod(1 - np.bincount(which, event) / at_risk))
    return curve[np.searchsorted(distinct, at, side="right")]


def integrated_brier(train, test, survival):
    """Score curves that have a column for each time of `brier_grid`."""
    grid = brier_grid(test)

    def uncensored(at):
        return np.maximum(kaplan_meier(train["time"], ~train["event"], at), 0.001)

    alive = test["time"][:, None] > grid
    of_dead = survival**2 * (test["event"] / uncensored(test["time"]))[:, None]
    scores = np.where(alive, (1 - survival) ** 2 / uncensored(grid), of_dead).mean(axis=0)
    return np.trapezoid(scores, grid) / np.ptp(grid)


def _read_rds(path):
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of R's classes, which a DataFrame does not need.
        table = rdata.read_rds(path)
    return table.rename(columns=str).reset_index(drop=True)
