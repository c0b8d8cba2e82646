"""Time our fits beside their peers', and print Markdown tables.

The Python peers live in an environment of their own:

    python -m venv .venv-peers && .venv-peers/bin/pip install scikit-survival lifelines survival
    python -m benchmarks.speed

R's peers need Rscript with the packages survival and mgcv. A missing peer is reported as such.
"""

import argparse
import functools
import math

import numpy as np

from benchmarks.markdown import print_table
from benchmarks.speed import runs
from benchmarks.speed.runs import ours
from benchmarks.speed.workloads import FRAILTY_SD, true_effects

LINEAR_PEERS = ["Rust survival", "R coxph", "lifelines", "scikit-survival"]
# Workload, our job, peers, and how many times faster than the fastest of them we aim to be.
FITS = [
    ("linear_100k", "fit", LINEAR_PEERS, 3),
    ("linear_1m", "fit", LINEAR_PEERS[:2], 5),
    ("leukemia", "fit", ["mgcv"], 5),
    ("leukemia", "laplace", ["mgcv"], 12),
    ("kidney", "fit", ["R coxph"], 1 / 5),
    ("kidney", "laplace", ["R coxph"], 1 / 2),
    ("additive_20k", "fit", ["mgcv"], 4),
    ("frailty_2k", "fit", ["R coxph"], 12),
    ("spatial_5k", "fit", ["mgcv"], 4),
    ("varying_5k", "fit", ["R coxph"], 100),
    ("varying_20k", "fit", ["mgcv bam"], 5),
    ("tensor_20k", "fit", ["mgcv"], 5),
    ("linear_24k", "piecewise", ["lifelines piecewise"], 1),
    ("linear_24k", "monotone", ["lifelines spline"], 1),
]
SIZES = ["linear_100k", "linear_1m", "additive_20k", "additive_200k", "frailty_2k", "frailty_20k"]
VARIANTS = ["untied", "start_stop", "strata"]


def seconds(record):
    return record.get("seconds", math.nan)


def shown(record):
    if "problem" in record:
        return record["problem"]
    return f"{seconds(record):.3g} s" if seconds(record) >= 1 else f"{1e3 * seconds(record):.3g} ms"


def megabytes(record):
    return f"{record.get('peak', math.nan) / 1e6:,.0f} MB"


def verdict(measured, limit, *, at_least=False):
    if math.isnan(measured):
        return "not measured"
    met = measured >= limit if at_least else measured <= limit
    return f"{'≥' if at_least else '≤'} {limit:.3g}: {'met' if met else 'MISSED'}"


def gap(mine, theirs):
    """The largest difference between shared coefficients, in our posterior sds."""
    shared = set(mine.get("coef", ())) & set(theirs.get("coef", ()))
    gaps = [abs(mine["coef"][name] - theirs["coef"][name]) / mine["sd"][name] for name in shared]
    return max(gaps, default=math.nan)


def fits(peer):
    rows = []
    for workload, job, names, target in FITS:
        mine, others = ours(workload, job), {name: peer(name, workload) for name in names}
        found = [record for record in others.values() if "seconds" in record]
        ratio = min(map(seconds, found), default=math.nan) / seconds(mine)
        apart = max((gap(mine, record) for record in found), default=math.nan)
        rows.append(
            [
                workload if job == "fit" else f"{workload}, {job}",
                f"{shown(mine)}, {megabytes(mine)}",
                "; ".join(
                    f"{name} {shown(record)}" + f", {megabytes(record)}" * ("peak" in record)
                    for name, record in others.items()
                ),
                f"{ratio:.3g}",
                verdict(ratio, target, at_least=True),
                f"{apart:.3f}" + " DISAGREE" * (apart > 0.5),
            ]
        )
    print_table(["fit", "ours", "peers", "times faster", "target", "answers apart (sds)"], rows)


def growth(peer):
    checks = []
    pairs = [("additive_200k", "additive_20k", "fit"), ("frailty_20k", "frailty_2k", "fit")]
    pairs += [("varying_200k", "varying_20k", "fit"), ("kinship_20k", "kinship_2k", "fit")]
    pairs += [("additive_240k", "additive_24k", job) for job in ("piecewise", "monotone")]
    for large, small, job in pairs:
        for what, field in (("time", "seconds"), ("allocated memory", "allocated")):
            ratio = ours(large, job).get(field, math.nan) / ours(small, job).get(field, math.nan)
            checks.append((f"{what} of {large} over {small}, {job}", ratio, 12))
    for job in ("piecewise", "monotone"):
        ratio = seconds(ours("additive_24k", job)) / seconds(ours("additive_24k"))
        checks.append((f"time of {job} over BayesianCoxPH, additive_24k", ratio, 5))
    linear, mixed = ours("linear_1m"), ours("mixed_1m")
    fastest = np.fmin(*(seconds(peer(name, "linear_1m")) for name in LINEAR_PEERS[:2]))
    checks += [
        ("peak memory of linear_1m over X", linear["peak"] / linear["input"], 3),
        ("time of mixed_1m over the fastest peer's linear_1m", seconds(mixed) / fastest, 15),
        ("peak memory of mixed_1m, GB with its input", (mixed["peak"] + mixed["input"]) / 1e9, 4),
    ]
    truth = {"coef": dict(zip(mixed["coef"], true_effects("mixed_1m"), strict=True))}
    frailty = mixed["terms"]["frailty(group)"]
    checks += [
        ("mixed_1m: largest error of ten effects, in sds", gap(mixed, truth), 3.5),
        (
            f"mixed_1m: error of the frailty sd ({frailty['mean']:.4f}), in sds",
            abs(frailty["mean"] - FRAILTY_SD) / frailty["sd"],
            3,
        ),
    ]
    print_checks(checks)


def scoring(peer):
    score, theirs = ours("linear_100k", "score"), peer("scikit-survival score", "linear_100k")
    one_row = peer("scikit-survival predict", "linear_100k")
    dependence = ours("additive_24k", "dependence")
    first, again, reference = runs.start_up()
    speed_up = seconds(theirs) / seconds(score)
    checks = [
        (
            f"score, 100,000 rows: {shown(score)} against {shown(theirs)}, times faster",
            speed_up,
            -300,
        ),
        (
            "difference between the two scores",
            abs(score["value"] - theirs.get("value", math.nan)),
            1e-5,
        ),
    ]
    for kind, workload, limit in (("", "linear_100k", 1), (", spline and frailty", "serving", 3)):
        mine = ours(workload, "predict")
        label = f"predict, one row{kind}: {shown(mine)} over {shown(one_row)}"
        checks.append((label, seconds(mine) / seconds(one_row), limit))
    checks += [
        (
            f"partial dependence, 24,000 rows by 20 points: {shown(dependence)} over the fit",
            seconds(dependence) / seconds(ours("additive_24k")),
            10,
        ),
        (f"first process ever: {first:.1f} s over {reference:.2f} s", first / reference, 10),
        (f"later processes: {again:.2f} s over {reference:.2f} s", again / reference, 1.5),
    ]
    print_checks(checks)
    curves = ours("linear_100k", "curves")
    print(f"survival_curves, 100,000 rows at 3 times: {shown(curves)}, {megabytes(curves)}\n")


def variants(_):
    rows = []
    for workload in [*SIZES, "mixed_1m", "crossed", "ten_smooths", "leukemia", "kidney"]:
        plain = ours(workload)
        others = [
            shown(ours(f"{workload}+{variant}")) if workload in [*SIZES, "mixed_1m"] else ""
            for variant in VARIANTS
        ]
        floor = f"{seconds(plain) / plain.get('floor', math.nan):,.0f}"
        rows.append([workload, shown(plain), megabytes(plain), floor, *others])
    header = ["workload", "time", "peak memory", "time over XᵀX"]
    print_table([*header, "untied", "start-stop", "1,000 strata"], rows)


def sampler(_):
    rows = []
    for workload in ("kidney", "leukemia"):
        nuts, default = ours(workload, "nuts"), ours(workload)
        scaled = seconds(nuts) * 1000 / nuts.get("ess", math.nan)
        rows.append(
            [workload, f"{scaled:.3g} s", shown(default), f"{scaled / seconds(default):,.0f}"]
        )
    print_table(["data", "NUTS, for an ESS of 1,000 in the sd", "default", "times faster"], rows)


def print_checks(checks):
    """A negative limit is a lower one."""
    rows = [
        [label, f"{value:.3g}", verdict(value, abs(limit), at_least=limit < 0)]
        for label, value, limit in checks
    ]
    print_table(["measure", "value", "target"], rows)


SECTIONS = {section.__name__: section for section in (fits, growth, scoring, variants, sampler)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--peers-python", default=".venv-peers/bin/python")
    arguments = parser.parse_args()
    for name in arguments.only:
        SECTIONS[name](functools.partial(runs.peer, python=arguments.peers_python))
