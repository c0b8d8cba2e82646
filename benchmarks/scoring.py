"""Time `sksurv-bayes score` beside merely reading and writing the same file.

Run it as: python -m benchmarks.scoring [--rows 1000000 10000000]

The file has an id, ten numbers, a category and a group of 100 levels. The model has a smooth, a
frailty and linear effects. The peer is Arrow's own streaming copy, which parses every column and
writes it back. Each job has a process of its own. Its imports are not timed, but loading the model
is. Peak memory is that of the whole process, and needs Linux.
"""

import argparse
import importlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.markdown import print_table
from benchmarks.speed.measure import _status

NUMBERS = [f"x{at}" for at in range(10)]
BATCH_ROWS = 2**17


def simulate(random, start, n_rows):
    table = pd.DataFrame(random.normal(size=(n_rows, len(NUMBERS))).round(4), columns=NUMBERS)
    table.insert(0, "id", np.arange(start, start + n_rows))
    table["arm"] = np.array(["control", "low", "high"])[random.integers(3, size=n_rows)]
    table["centre"] = random.integers(100, size=n_rows)
    return table


def fit_model(folder):
    random = np.random.default_rng(0)
    table = simulate(random, 0, 5000)
    log_hazard = (
        np.sin(table["x0"]) + 0.5 * table["x1"] + random.normal(0, 0.5, 100)[table["centre"]]
    )
    times = random.exponential(np.exp(-log_hazard))
    table.assign(time=np.minimum(times, 2), event=times < 2).to_csv(folder / "fit.csv", index=False)
    options = "--time time --event event --smooth x0 --frailty centre --exclude id --output model"
    command = [sys.executable, "-m", "sksurv_bayes", "fit", "fit.csv", *options.split()]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def write_batches(path, batches):
    first = next(batches)
    kind = csv.CSVWriter if path.endswith(".csv") else parquet.ParquetWriter
    with kind(path, first.schema) as writer:
        writer.write(first)
        for batch in batches:
            writer.write(batch)


def write_input(path, n_rows):
    random = np.random.default_rng(1)
    tables = (
        simulate(random, start, min(BATCH_ROWS, n_rows - start))
        for start in range(0, n_rows, BATCH_ROWS)
    )
    write_batches(str(path), (pa.Table.from_pandas(table) for table in tables))


def copy(source, target):
    if source.endswith(".csv"):
        write_batches(target, iter(csv.open_csv(source)))
    else:
        write_batches(target, parquet.ParquetFile(source).iter_batches(BATCH_ROWS))


def run_job(job, *words):
    """Do one job in this process, and print its time and peak memory."""
    if job == "score":
        importlib.import_module("sksurv_bayes._cli.score")
        main = importlib.import_module("sksurv_bayes._cli").main
    start = time.perf_counter()
    if job == "copy":
        copy(*words)
    elif main(["score", *words]):
        sys.exit(1)
    print(json.dumps([time.perf_counter() - start, _status("VmHWM")]))


def measure(repeats, *words):
    """Return the median seconds and peak bytes of a job."""
    command = [sys.executable, "-m", "benchmarks.scoring", "--job", *map(str, words)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return np.median(runs, axis=0)


def compare(folder, suffix, n_rows, times, repeats):
    source, target = folder / f"rows.{suffix}", folder / f"scores.{suffix}"
    write_input(source, n_rows)
    copying, _ = measure(repeats, "copy", source, target)
    options = ["--id", "id", "--output", target, *(["--times", *times] if times else [])]
    seconds, peak = measure(repeats, "score", folder / "model", source, *options)
    return [
        f"risk and {len(times)} times" if times else "risk",
        suffix,
        f"{n_rows:,}",
        f"{seconds:.2f}",
        f"{n_rows / seconds:,.0f}",
        f"{copying:.2f}",
        f"{seconds / copying:.2f}",
        f"{peak / 1e6:,.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        run_job(*arguments.job)
        return
    cases = [(suffix, n_rows, []) for suffix in ("csv", "parquet") for n_rows in arguments.rows]
    cases.append(("csv", min(arguments.rows), [0.5, 1, 1.5]))
    with tempfile.TemporaryDirectory() as name:
        fit_model(Path(name))
        rows = [compare(Path(name), *case, arguments.repeats) for case in cases]
    header = "output", "format", "rows", "seconds", "rows a second", "copy, s", "ratio", "peak MB"
    print_table(header, rows)


if __name__ == "__main__":
    main()
