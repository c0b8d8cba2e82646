"""Compare AutoCoxPH with scikit-survival's models on six public data sets.

Run it as: python -m benchmarks.concordance
"""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv import datasets
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from benchmarks import folds
from sksurv_bayes import AutoCoxPH, BayesianCoxPH, BSplineBasis
from sksurv_bayes.datasets import load_leukemia
from sksurv_bayes.metrics import brier_scorer, concordance, harrell_scorer, uno_scorer

# Each data set's loader, the columns that it loses, and its repeats of the folds.
DATA = {
    "whas500": (datasets.load_whas500, [], 4),
    "gbsg2": (datasets.load_gbsg2, [], 4),
    "veterans": (datasets.load_veterans_lung_cancer, [], 4),
    "aids": (datasets.load_aids, [], 4),
    "flchain": (datasets.load_flchain, ["chapter"], 1),  # The cause of death gives the event away.
    "leukemia": (load_leukemia, ["district"], 4),  # A label; the coordinates stay.
}
SCORERS = {"harrell": harrell_scorer, "uno": uno_scorer, "brier": brier_scorer}


class TunedCoxnet(BaseEstimator):
    """An elastic net whose penalty has the best concordance in inner folds, a path a fold."""

    def fit(self, X, y):
        path = CoxnetSurvivalAnalysis(n_alphas=30, alpha_min_ratio=0.01).fit(X, y)
        alphas, scores = path.alphas_, []
        for train, test in folds.stratified_folds(y):
            inner = CoxnetSurvivalAnalysis(alphas=alphas).fit(X[train], y[train])
            scores.append([concordance(y[test], inner.predict(X[test], alpha)) for alpha in alphas])
        self.alpha_ = alphas[np.argmax(np.mean(scores, axis=0))]
        kept = alphas[alphas >= self.alpha_]
        self.model_ = CoxnetSurvivalAnalysis(alphas=kept, fit_baseline_model=True).fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)

    def predict_survival_function(self, X):
        return self.model_.predict_survival_function(X)


def load(name):
    loader, dropped, _ = DATA[name]
    X, y = loader()
    return X.drop(columns=dropped), y


def dummies(X):
    return pd.get_dummies(X, drop_first=True).astype(float)


def models(n_rows):
    leaf = max(15, n_rows // 100)
    steps = {
        "splines": [BSplineBasis(), BayesianCoxPH()],
        # Without a slight penalty, a dummy with no events makes the fit fail.
        "Cox": [StandardScaler(), CoxPHSurvivalAnalysis(alpha=0.01, ties="efron")],
        "Coxnet": [StandardScaler(), TunedCoxnet()],
        "forest": [RandomSurvivalForest(min_samples_leaf=leaf, random_state=0)],
        "boosting": [GradientBoostingSurvivalAnalysis(random_state=0)],
    }
    imputer = SimpleImputer(strategy="median").set_output(transform="pandas")
    others = {
        name: make_pipeline(FunctionTransformer(dummies), imputer, *rest)
        for name, rest in steps.items()
    }
    return {folds.OURS: AutoCoxPH(), **others}


def main():
    arguments, parts = folds.command_line(__doc__, list(DATA)), []
    for name in arguments.data:
        X, y = load(name)
        splits = folds.stratified_folds(y, repeats=DATA[name][2])
        parts.append(
            folds.cross_validate(name, models(len(y)), X, y, splits, SCORERS, arguments.cache)
        )
    results = pd.concat(parts)
    results["brier"] *= -1
    if arguments.output:
        results.to_csv(arguments.output, index=False)
    titles = ["Harrell's concordance", "Uno's concordance", "Integrated Brier score"]
    for score, title in zip(SCORERS, titles, strict=True):
        folds.show(title, folds.score_table(results, score))
    folds.show("CPU seconds a fit", folds.seconds_table(results))
    folds.report_warnings(results)


if __name__ == "__main__":
    main()
