"""Coverage of 95 % bands for an effect that changes with time, and for a tensor product."""

import numpy as np
import pandas as pd

from benchmarks.markdown import print_table, with_error
from benchmarks.replications import covers, replicate, study_parser
from benchmarks.speed import workloads
from sksurv_bayes import BayesianCoxPH, make_target
from sksurv_bayes.inspection import time_varying_effect
from sksurv_bayes.prediction import risk_scores, survival_curves

SHARES = np.linspace(0.05, 0.95, 10)  # Of the events, at which bands are checked.
EFFECTS = {
    "fading": workloads.fading_effect,
    "constant": lambda time: 0.4 + 0 * np.asarray(time),
    "delayed": lambda time: 0.6 / (1 + np.exp((500 - np.asarray(time)) / 80)),
}


def changing_effect(seed, name):
    table, effect = workloads.load("varying_5k", seed, EFFECTS[name]), EFFECTS[name]
    X, y = table.drop(columns=["time", "event"]), make_target(table["time"], table["event"])
    model = BayesianCoxPH(time_varying=["z"]).fit(X, y)
    times = np.quantile(y["time"][y["event"]], SHARES, method="nearest")
    inside = covers(time_varying_effect(model, X, "z", times), effect(times))
    rows, days = X[:20], np.arange(1, 3651)
    hazards = np.exp(np.outer(rows["z"], effect(days))) * workloads.daily_hazard(days)
    relative = np.exp(rows.drop(columns="z").to_numpy() @ workloads.true_effects("varying_5k"))
    survival = np.exp(-relative[:, None] * hazards.cumsum(axis=1)[:, times.astype(int) - 1])
    results = {
        f"{name} effect": inside.mean(),
        f"{name} effect, at the first time": inside[0],
        f"{name} effect, at the last time": inside[-1],
        f"{name} effect, survival": covers(
            survival_curves(model, rows, times), survival.ravel()
        ).mean(),
    }
    if name == "constant":
        ours = time_varying_effect(model, X, "z", np.median(y["time"][y["event"]])).iloc[0]
        plain = BayesianCoxPH().fit(X, y).summary().loc["z"]
        ratio = (ours["upper"] - ours["lower"]) / (plain["upper"] - plain["lower"])
        results["constant effect, width over the proportional fit's"] = ratio
        results["constant effect, share of those ratios above 1.5"] = ratio > 1.5
    return results


def tensor(seed, n_rows):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"dose": rng.random(n_rows), "age": rng.uniform(30, 90, n_rows)})
    log_hazard = workloads.true_tensor(X["dose"], X["age"]).to_numpy()
    failure, censoring = rng.exponential(np.exp(-log_hazard)), rng.exponential(4, n_rows)
    y = make_target(np.minimum(failure, censoring), failure <= censoring)
    found = risk_scores(BayesianCoxPH(formula="te(dose, age)").fit(X, y), X)
    return {f"a tensor, {n_rows:,} rows": covers(found, log_hazard - log_hazard.mean()).mean()}


def main(argv=None):
    arguments, rows = study_parser(__doc__, 200).parse_args(argv), []
    experiments = [(changing_effect, name) for name in EFFECTS] + [(tensor, 500), (tensor, 3000)]
    for experiment, setting in experiments:
        results = replicate(experiment, arguments, setting)
        warned = results.pop("warned").sum()
        rows += [[name, with_error(results[name]), warned] for name in results]
    print_table(["band", "coverage", "warned"], rows)


if __name__ == "__main__":
    main()
