"""Coverage of 95 % bands under the defaults: survival curves, a whole smooth, and a surface."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from benchmarks.markdown import print_table, with_error
from benchmarks.replications import covers, replicate, study_parser
from benchmarks.speed.workloads import true_surface
from sksurv_bayes import BayesianCoxPH, BSplineBasis, FrailtyEncoder, SpatialBasis, make_target
from sksurv_bayes.datasets import simulate_frailty, simulate_smooth
from sksurv_bayes.inspection import smooth_effect
from sksurv_bayes.prediction import risk_scores, survival_curves


def survival_bands(seed, group_size):
    X, y, truth = simulate_frailty(100, group_size, random_state=seed)
    model = make_pipeline(FrailtyEncoder("group"), BayesianCoxPH()).fit(X, y)
    # Another sample gives the new groups, and times that do not depend on the fitted rows.
    others, _, new = simulate_frailty(50, 1, random_state=10_000 + seed)
    times = np.quantile(new.event_time, [0.1, 0.3, 0.5, 0.7, 0.9])
    seen = slice(None, None, 2 * group_size)
    tables = {"seen": (X[seen], truth.survival(times)[seen])}
    tables["new"] = (others.assign(group=others["group"] + 100), new.survival(times))
    return {
        f"survival, {name} groups of {group_size}": covers(
            survival_curves(model, rows, times), survival.ravel()
        ).mean()
        for name, (rows, survival) in tables.items()
    }


def whole_smooth(seed):
    X, y, truth = simulate_smooth(random_state=seed)
    model = make_pipeline(BSplineBasis("u"), BayesianCoxPH()).fit(X, y)
    grid = np.linspace(X["u"].min(), X["u"].max(), 100)
    band = smooth_effect(model, X, "u", grid, simultaneous=True)
    curve = truth.smooths["u"](grid) - truth.log_hazard.mean()
    return {"a smooth, simultaneously at 100 points": covers(band, curve).all()}


def surface(seed, n_rows=1500):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n_rows, 2)), columns=["east", "north"])
    log_hazard = true_surface(X["east"], X["north"]).to_numpy()
    failure, censoring = rng.exponential(np.exp(-log_hazard)), rng.exponential(3, n_rows)
    y = make_target(np.minimum(failure, censoring), failure <= censoring)
    found = risk_scores(
        make_pipeline(SpatialBasis(["east", "north"]), BayesianCoxPH()).fit(X, y), X
    )
    return {"a surface, pointwise": covers(found, log_hazard - log_hazard.mean()).mean()}


def main(argv=None):
    arguments, rows = study_parser(__doc__, 300).parse_args(argv), []
    for experiment, *settings in (
        (survival_bands, 2),
        (survival_bands, 6),
        (whole_smooth,),
        (surface,),
    ):
        results = replicate(experiment, arguments, *settings)
        warned = results.pop("warned").sum()
        rows += [[name, with_error(results[name]), warned] for name in results]
    print_table(["band", "coverage", "warned"], rows)


if __name__ == "__main__":
    main()
