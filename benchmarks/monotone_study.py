"""MonotoneSplinePH under each kind of censoring, as in the monotone-spline paper's study."""

import numpy as np
from sklearn.pipeline import make_pipeline

from benchmarks.markdown import print_table, with_error
from benchmarks.replications import covers, replicate, study_parser
from sksurv_bayes import BSplineBasis, MonotoneSplinePH
from sksurv_bayes.datasets import simulate_additive
from sksurv_bayes.prediction import baseline_hazard

SCHEMES = [("right", 0.0)]
SCHEMES += [(kind, share) for kind in ("right", "left", "interval") for share in (0.2, 0.4)]
SCHEMES += [("interval", 1.0)]


def experiment(seed, n_rows, censoring, share):
    X, y, truth = simulate_additive(
        n_rows,
        censoring=censoring,
        censored_share=share,
        random_state=np.random.default_rng([seed, n_rows, SCHEMES.index((censoring, share))]),
    )
    model = make_pipeline(BSplineBasis(["v1", "v2"]), MonotoneSplinePH()).fit(X, y)
    effects, coef = model[-1].summary(), truth.coef.to_numpy()
    linear = X[truth.coef.index].to_numpy()
    smooth_error = model.predict(X) - linear @ effects["mean"] - (truth.log_hazard - linear @ coef)
    times = np.quantile(truth.event_time, np.linspace(0.05, 0.95, 19))
    found = np.log(baseline_hazard(model, times, cumulative=True)["mean"])
    expected = np.log(truth.cumulative_baseline(times)) + truth.log_hazard.mean()
    return {
        "coverage": covers(effects, coef).mean(),
        "linear effects": np.mean((effects["mean"] - coef) ** 2),
        "smooths": np.var(smooth_error),
        "log cumulative baseline": np.mean((found - expected) ** 2),
    }


def main(argv=None):
    parser = study_parser(__doc__, 50)
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 200, 500, 1000, 2000])
    arguments = parser.parse_args(argv)
    results = {
        (n, *s): replicate(experiment, arguments, n, *s) for n in arguments.rows for s in SCHEMES
    }
    sizes = [f"N = {n:,}" for n in arguments.rows]

    def cell(key):
        errors = results[key][["linear effects", "smooths", "log cumulative baseline"]].mean()
        return " / ".join(f"{1e3 * error:.3g}" for error in errors)

    for header, show in (
        ("coverage of the linear effects", lambda key: with_error(results[key]["coverage"])),
        ("1,000 MSE: linear / smooths / baseline", cell),
    ):
        rows = [[f"{s[0]} {s[1]:.0%}", *(show((n, *s)) for n in arguments.rows)] for s in SCHEMES]
        print_table([header, *sizes], rows)
    print("Fits that warned:", sum(table["warned"].sum() for table in results.values()))


if __name__ == "__main__":
    main()
