"""Time our work beside our peers', and print Markdown tables.

The Python peers live in an environment of their own:

    python -m venv .venv-peers && .venv-peers/bin/pip install scikit-survival lifelines survival
    python -m benchmarks.speed

R's peers need Rscript with the packages survival and mgcv. A missing peer is reported as such.
"""

import argparse
import functools
import math

from benchmarks.markdown import print_table
from benchmarks.speed import runs
from benchmarks.speed.runs import ours

LINEAR_PEERS = ["Rust survival", "R coxph", "lifelines", "scikit-survival"]
# A workload, our job, and the peers.
FITS = [
    ("linear_100k", "fit", LINEAR_PEERS),
    ("linear_1m", "fit", LINEAR_PEERS[:2]),
    ("leukemia", "fit", ["mgcv"]),
    ("kidney", "fit", ["R coxph"]),
    ("additive_20k", "fit", ["mgcv"]),
    ("frailty_2k", "fit", ["R coxph"]),
    ("spatial_5k", "fit", ["mgcv"]),
    ("varying_5k", "fit", ["R coxph"]),
    ("varying_20k", "fit", ["mgcv bam"]),
    ("tensor_20k", "fit", ["mgcv"]),
    ("linear_24k", "piecewise", ["lifelines piecewise"]),
    ("linear_24k", "monotone", ["lifelines spline"]),
]
TENFOLD = [
    ("linear_100k", "linear_1m"),
    ("additive_20k", "additive_200k"),
    ("frailty_2k", "frailty_20k"),
    ("crossed_2k", "crossed_20k"),
    ("varying_20k", "varying_200k"),
    ("kinship_2k", "kinship_20k"),
]
VARIANTS = ["untied", "start_stop", "strata"]


def seconds(record):
    return record.get("seconds", math.nan)


def shown(record):
    if "problem" in record:
        return record["problem"]
    return f"{seconds(record):.3g} s" if seconds(record) >= 1 else f"{1e3 * seconds(record):.3g} ms"


def megabytes(record):
    return f"{record.get('peak', math.nan) / 1e6:,.0f} MB"


def gap(mine, theirs):
    """The largest difference between shared coefficients, in our posterior sds."""
    shared = set(mine.get("coef", ())) & set(theirs.get("coef", ()))
    gaps = [abs(mine["coef"][name] - theirs["coef"][name]) / mine["sd"][name] for name in shared]
    return max(gaps, default=math.nan)


def fits(peer):
    rows = []
    for workload, job, names in FITS:
        mine, others = ours(workload, job), {name: peer(name, workload) for name in names}
        found = [record for record in others.values() if "seconds" in record]
        rows.append(
            [
                workload if job == "fit" else f"{workload}, {job}",
                shown(mine),
                "; ".join(f"{name} {shown(record)}" for name, record in others.items()),
                f"{min(map(seconds, found), default=math.nan) / seconds(mine):.3g}",
                f"{max((gap(mine, record) for record in found), default=math.nan):.3f}",
            ]
        )
    print_table(["fit", "ours", "peers", "times faster", "answers apart (sds)"], rows)


def growth(_):
    rows = []
    for pair in TENFOLD:
        small, large = map(ours, pair)
        field = "allocated" if "allocated" in large else "peak"
        ratios = (large.get(x, math.nan) / small.get(x, math.nan) for x in ("seconds", field))
        rows.append([" to ".join(pair), shown(small), shown(large), *(f"{x:.1f}" for x in ratios)])
    print_table(["ten times the rows", "small", "large", "time ratio", "memory ratio"], rows)


def large(_):
    names = ["linear_1m", "mixed_1m", "crossed_20k", "smooths_24", "smooths_32"]
    rows = [[name, shown(ours(name)), megabytes(ours(name))] for name in names]
    print_table(["workload", "time", "peak memory"], rows)


def variants(_):
    rows = [
        [name, shown(ours(name)), *(shown(ours(f"{name}+{variant}")) for variant in VARIANTS)]
        for name in ("linear_100k", "additive_20k", "frailty_2k")
    ]
    print_table(["workload", "as it is", "untied", "start-stop", "1,000 strata"], rows)


def scoring(peer):
    first, again, reference = ({"seconds": time} for time in runs.start_up())

    def both(job, workload="linear_100k"):
        return ours(workload, job), peer(f"scikit-survival {job}", "linear_100k")

    pairs = {
        "`score`, 100,000 rows": both("score"),
        "`predict`, one row": both("predict"),
        "`predict`, one row with a spline and a frailty": both("predict", "serving"),
        "`predict_survival_function`, 2,000 rows": both("functions"),
        "the first process ever": (first, reference),
        "a later process": (again, reference),
    }
    rows = [
        [x, shown(a), shown(b), f"{seconds(b) / seconds(a):.3g}"] for x, (a, b) in pairs.items()
    ]
    print_table(["work", "ours", "scikit-survival", "times faster"], rows)
    print(f"survival_curves, 100,000 rows at 3 times: {shown(ours('linear_100k', 'curves'))}\n")


def remaining(_):
    jobs = ("one time", "next year", "median left", "mean left")
    found = {job: ours("linear_100k", job) for job in jobs}
    rows = [
        [x, shown(one), f"{seconds(one) / seconds(found[jobs[0]]):.1f}"] for x, one in found.items()
    ]
    print_table(["100,000 rows", "time", "over the curves at one time"], rows)


def sampler(_):
    rows = []
    for workload in ("kidney", "leukemia"):
        nuts, default = ours(workload, "nuts"), ours(workload)
        scaled = seconds(nuts) * 1000 / nuts.get("ess", math.nan)
        rows.append(
            [workload, f"{scaled:.3g} s", shown(default), f"{scaled / seconds(default):,.0f}"]
        )
    print_table(["data", "NUTS, for an ESS of 1,000 in the sd", "default", "times faster"], rows)


SECTIONS = {
    one.__name__: one for one in (fits, growth, large, variants, scoring, remaining, sampler)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--peers-python", default=".venv-peers/bin/python")
    arguments = parser.parse_args()
    for name in arguments.only:
        SECTIONS[name](functools.partial(runs.peer, python=arguments.peers_python))
