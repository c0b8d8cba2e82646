"""Sparse frailties: coverage and squared error of both approximations, on the same data.

The design and priors are those of the first study in the paper on the partial likelihood with
adaptive quadrature.
"""

import itertools

import numpy as np
from sklearn.pipeline import make_pipeline

from benchmarks.markdown import print_table, with_error
from benchmarks.replications import covers, replicate, study_parser
from sksurv_bayes import BayesianCoxPH, FrailtyEncoder
from sksurv_bayes.datasets import simulate_frailty
from sksurv_bayes.priors import Exponential, Normal

METHODS = ("laplace", "corrected")
MEASURES = {
    "β coverage": 3,
    "β MSE": 6,
    "frailty coverage": 3,
    "frailty MSE": 3,
    "sd": 3,
    "sd coverage": 3,
}


def experiment(seed, n_groups, group_size, sd, censoring):
    X, y, truth = simulate_frailty(
        n_groups, group_size, sd=sd, censoring=censoring, random_state=seed
    )
    priors, results = {"coef_prior": Normal(np.sqrt(1000)), "sd_prior": Exponential(1)}, {}
    for method in METHODS:
        estimator = BayesianCoxPH(inference=method, **priors)
        make_pipeline(FrailtyEncoder("group"), estimator).fit(X, y)
        effect, spread = estimator.summary(), estimator.posterior_.sd_summary()
        levels, frailties = (
            estimator.posterior_.term_summary("frailty(group)"),
            truth.frailties.to_numpy(),
        )
        values = (
            covers(effect, truth.coef["x"])[0],
            (effect["mean"].iloc[0] - truth.coef["x"]) ** 2,
            covers(levels, frailties).mean(),
            ((levels["mean"].to_numpy() - frailties) ** 2).mean(),
            spread["mean"].iloc[0],
            covers(spread, sd)[0],
        )
        results |= {f"{method} {name}": value for name, value in zip(MEASURES, values, strict=True)}
    return results


def main(argv=None):
    parser = study_parser(__doc__, 300)
    parser.add_argument("--groups", type=int, nargs="+", default=[100])
    parser.add_argument("--group-size", type=int, nargs="+", default=[2, 4, 6, 8, 10])
    parser.add_argument("--sd", type=float, nargs="+", default=[0.4, 0.8, 1.3])
    parser.add_argument("--censoring", choices=["flipped", "right"], default="flipped",
                        help="the paper's, or independent")  # fmt: skip
    arguments, rows = parser.parse_args(argv), []
    for n_groups, sd, size in itertools.product(
        arguments.groups, arguments.sd, arguments.group_size
    ):
        results = replicate(experiment, arguments, n_groups, size, sd, arguments.censoring)
        for method in METHODS:
            figures = [with_error(results[f"{method} {name}"], n) for name, n in MEASURES.items()]
            rows.append([n_groups, sd, size, method, *figures, results["warned"].sum()])
    print_table(["groups", "true sd", "rows a group", "method", *MEASURES, "warned"], rows)


if __name__ == "__main__":
    main()
