"""Check AutoCoxPH's bands and its ranking of terms on tables whose truth is known.

Run it as: python -m benchmarks.auto_study
"""

import numpy as np
import pandas as pd

from benchmarks.markdown import print_table, with_error
from benchmarks.replications import covers, replicate, study_parser
from sksurv_bayes import AutoCoxPH, make_target
from sksurv_bayes.inspection import smooth_effect, term_importance
from sksurv_bayes.prediction import survival_curves

SIZES = [(300, 5), (1000, 5), (1000, 40), (3000, 10), (10_000, 5)]
TIMES = np.array([0.2, 0.6, 1.2])
TRUE_TERMS = {"line", "wave", "bowl", "grade", "left:right", "line:arm", "arm"}


def table(n_rows, n_noise, generator):
    """Return columns, of which the pair left and right has no main effects, and the log hazards."""
    X = pd.DataFrame(generator.normal(size=(n_rows, 4)), columns=["line", "bowl", "left", "right"])
    X["wave"] = generator.uniform(-3, 3, n_rows)
    X["arm"] = generator.integers(2, size=n_rows)
    X["grade"] = generator.choice(["I", "II", "III"], n_rows)
    noise = pd.DataFrame(generator.normal(size=(n_rows, n_noise))).add_prefix("noise")
    noise.iloc[:, ::3] = np.exp(noise.iloc[:, ::3])
    eta = 0.5 * X["line"] + 0.7 * np.sin(1.5 * X["wave"]) + 0.3 * X["bowl"] ** 2
    eta += 0.5 * X["left"] * X["right"] + 0.8 * (X["arm"] - 0.5) * (X["line"] - 1)
    eta += X["grade"].map({"I": -0.5, "II": 0.0, "III": 0.5})
    return X.join(noise), eta.to_numpy() - 0.6


def experiment(seed, n_rows, n_noise):
    generator = np.random.default_rng([seed, n_rows, n_noise])
    X, eta = table(n_rows, n_noise, generator)
    time, censoring = generator.exponential(np.exp(-eta)), generator.uniform(0, 4, n_rows)
    model = AutoCoxPH(n_jobs=1).fit(X, make_target(np.minimum(time, censoring), time <= censoring))
    new, eta = table(100, n_noise, generator)
    bands = survival_curves(model, new, TIMES)
    truth = np.exp(-np.outer(np.exp(eta), TIMES)).ravel()
    wave = smooth_effect(model, X, "wave")
    curve = 0.7 * (np.sin(1.5 * wave["wave"]) - np.sin(1.5 * X["wave"]).mean())
    first = term_importance(model, X).index[: len(TRUE_TERMS)]
    return {
        "survival bands cover": covers(bands, truth).mean(),
        "a curve's band covers": covers(wave, curve).mean(),
        "true terms in the first seven": len(TRUE_TERMS.intersection(first)),
    }


def main():
    arguments, rows = study_parser(__doc__, 30).parse_args(), []
    for n_rows, n_noise in SIZES:
        results = replicate(experiment, arguments, n_rows, n_noise)
        warned = results.pop("warned").sum()
        rows.append([f"{n_rows:,}", n_noise, *(with_error(results[x]) for x in results), warned])
    print_table(["rows", "noise columns", *results, "warned"], rows)


if __name__ == "__main__":
    main()
