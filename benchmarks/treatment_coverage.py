"""How often the 95 % interval of `treatment_effect` holds the true effect.

Run it as: python -m benchmarks.treatment_coverage
It fails if a coverage is outside the target.

Each study has 300 subjects with Weibull times, and the sicker are treated more often. The truth is
the average effect over those subjects, from the closed form of a Weibull's restricted mean.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy.special import expit, gamma, gammainc

from sksurv_bayes import BayesianCoxPH, MonotoneSplinePH, make_target
from sksurv_bayes.inspection import treatment_effect

N_SUBJECTS, SHAPE, HORIZON = 300, 1.5, 5.0
TARGET = (0.92, 0.98)
ESTIMATORS = {"cox": BayesianCoxPH, "monotone": MonotoneSplinePH}


def scale(X):
    log_hazard = 0.6 * X["severity"] + 0.3 * X["smoker"] - 0.5 * X["treated"]
    return 5 * np.exp(-log_hazard / SHAPE)


def true_restricted_mean(X):
    share = gammainc(1 / SHAPE, (HORIZON / scale(X)) ** SHAPE)
    return np.mean(scale(X) * gamma(1 + 1 / SHAPE) * share)


def simulate(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"severity": rng.normal(size=N_SUBJECTS)})
    X["smoker"] = rng.random(N_SUBJECTS) < 0.3
    X["treated"] = (rng.random(N_SUBJECTS) < expit(X["severity"])).astype(int)
    time, end = scale(X) * rng.weibull(SHAPE, N_SUBJECTS), rng.uniform(2, 12, N_SUBJECTS)
    return X, make_target(np.minimum(time, end), time <= end)


def study(estimator, seed):
    X, y = simulate(seed)
    control, treated = (true_restricted_mean(X.assign(treated=arm)) for arm in (0, 1))
    model = estimator(random_state=seed).fit(X, y)
    for contrast, truth in (("difference", treated - control), ("ratio", treated / control)):
        effect = treatment_effect(model, X, "treated", HORIZON, contrast=contrast).iloc[0]
        yield {
            "contrast": contrast,
            "coverage": effect["lower"] <= truth <= effect["upper"],
            "truth": truth,
            "bias": effect["mean"] - truth,
            "posterior_sd": effect["sd"],
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimator", choices=ESTIMATORS, default="cox")
    parser.add_argument("--replications", type=int, default=300)
    options = parser.parse_args()
    estimator, seeds = ESTIMATORS[options.estimator], range(options.replications)
    groups = pd.DataFrame(row for s in seeds for row in study(estimator, s)).groupby("contrast")
    table = groups.mean().assign(error_sd=groups["bias"].std())
    print(table.round(3).to_string())
    return int(not table["coverage"].between(*TARGET).all())


if __name__ == "__main__":
    sys.exit(main())
