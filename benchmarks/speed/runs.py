"""Start each measurement in a process of its own, once."""

import functools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.workloads import load

ROOT = Path(__file__).parents[2]
R_PEERS = ("R coxph", "mgcv", "mgcv bam")
_KIDNEY = """
import pandas as pd
table = pd.read_csv("sksurv_bayes/datasets/data/kidney.csv")
X = table[["id", "age", "sex", "disease"]]
"""
START_UP = {
    "ours": _KIDNEY
    + """
from sklearn.pipeline import make_pipeline
from sksurv_bayes import BayesianCoxPH, FrailtyEncoder, make_target
y = make_target(table["time"], table["status"])
make_pipeline(FrailtyEncoder("id"), BayesianCoxPH()).fit(X, y)
""",
    "scikit-survival": _KIDNEY
    + """
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
X = pd.get_dummies(X.drop(columns="id"), drop_first=True, dtype=float)
CoxPHSurvivalAnalysis().fit(X, Surv.from_arrays(table["status"] == 1, table["time"]))
""",
}


def ours(workload, job="fit"):
    return _ours(workload, job)


@functools.cache
def _ours(workload, job):
    return _run([sys.executable, "-m", "benchmarks.speed.ours", job, workload])


def beside_release(workload, job, python, repeats):
    """Take turns with another installed version; return its records, and ours."""
    with tempfile.TemporaryDirectory() as folder:
        # From the project's own folder, it would import our package in place of its own.
        (Path(folder) / "benchmarks").symlink_to(ROOT / "benchmarks")
        command = ["-m", "benchmarks.speed.ours", job, workload]
        pairs = [
            (_run([python, *command], folder), _run([sys.executable, *command]))
            for _ in range(repeats)
        ]
    return zip(*pairs, strict=True)


@functools.cache
def peer(name, workload, python):
    if name not in R_PEERS:
        return _run([python, "-m", "benchmarks.speed.peers", name, workload])
    with tempfile.TemporaryDirectory() as folder:
        table, path = load(workload), Path(folder) / "table.csv"
        if len(table) < 5000:
            table.to_csv(path, index=False)
        else:
            path = path.with_suffix("")
            table.to_numpy(dtype=float).T.tofile(path)
            path.with_suffix(".names").write_text("\n".join(table.columns) + "\n")
        return _run(["Rscript", str(Path(__file__).with_name("peers.R")), name, str(path)])


def start_up():
    """Time whole processes that fit kidney: ours with an empty kernel cache, ours again, theirs."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def seconds(who):
            start = time.perf_counter()
            command = [sys.executable, "-c", START_UP[who]]
            subprocess.run(command, cwd=ROOT, env=environment, check=True)
            return time.perf_counter() - start

        seconds("scikit-survival")
        first = seconds("ours")
        pairs = [(seconds("ours"), seconds("scikit-survival")) for _ in range(7)]
    return first, *(statistics.median(times) for times in zip(*pairs, strict=True))


def _run(command, folder=ROOT):
    if not shutil.which(command[0]):
        return {"problem": f"missing ({command[0]})"}
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    for line in done.stdout.splitlines():
        if line.startswith("RESULT "):
            record = json.loads(line.removeprefix("RESULT "))
            print(*command[-2:], record.get("seconds", record.get("problem")), file=sys.stderr)
            return record
    print(done.stderr[-2000:], file=sys.stderr)
    return {"problem": "failed"}
