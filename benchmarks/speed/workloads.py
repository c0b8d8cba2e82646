"""The benchmark's data sets. It needs only NumPy and pandas, as the peers' environment has."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parents[2] / "sksurv_bayes" / "datasets" / "data"
FRAILTY_SD = 0.8
FAMILY = np.maximum(np.eye(4), 0.5 * (np.add.outer(range(4), range(4)) > 1))  # Parents first.
CURVES = (lambda u: np.sin(4 * u), lambda u: 0.5 * (np.cos(5 * u) - 1.5 * u), lambda u: 0.4 * u)


class Size(NamedTuple):
    rows: int
    linear: int
    smooths: int = 0
    levels: int = 0
    crossed_levels: int = 0
    surface: bool = False
    varying: bool = False
    tensor: bool = False
    families: bool = False


SIZES = {
    "linear_100k": Size(100_000, 20),
    "linear_1m": Size(1_000_000, 20),
    "additive_20k": Size(20_000, 5, 3),
    "additive_200k": Size(200_000, 5, 3),
    "frailty_2k": Size(20_000, 5, 0, 2_000),
    "frailty_20k": Size(200_000, 5, 0, 20_000),
    "mixed_1m": Size(1_000_000, 10, 3, 100_000),
    "crossed": Size(20_000, 5, 0, 2_000, 200),
    "crossed_2k": Size(20_000, 5, 0, 2_000, 2_000),
    "crossed_20k": Size(200_000, 5, 0, 20_000, 20_000),
    "ten_smooths": Size(20_000, 5, 10),
    "smooths_24": Size(9_000, 0, 24),
    "smooths_32": Size(130, 0, 32),
    "additive_24k": Size(24_000, 5, 2),
    "additive_240k": Size(240_000, 5, 2),
    "linear_24k": Size(24_000, 5),
    "spatial_5k": Size(5_000, 5, surface=True),
    "varying_5k": Size(5_000, 5, varying=True),
    "varying_20k": Size(20_000, 5, varying=True),
    "varying_200k": Size(200_000, 5, varying=True),
    "tensor_20k": Size(20_000, 5, tensor=True),
    "kinship_2k": Size(2_000, 5, families=True),
    "kinship_20k": Size(20_000, 5, families=True),
    "serving": Size(20_000, 5, 1, 2_000),
}


def true_effects(name):
    return np.linspace(-0.3, 0.3, SIZES[name].linear)


def true_surface(east, north):
    """A hill, a hollow and a ripple on the unit square."""
    hill = np.exp(-((east - 0.3) ** 2 + (north - 0.7) ** 2) / 0.05)
    hollow = np.exp(-((east - 0.7) ** 2 + (north - 0.3) ** 2) / 0.1)
    return hill - 0.7 * hollow + 0.2 * np.sin(5 * east)


def true_tensor(dose, age):
    """A dose from 0 to 1 whose effect levels off, and does so sooner in the old."""
    years = (age - 60) / 20
    return 0.6 * years + 0.3 * years**2 - np.tanh((2.5 + years) * dose)


def fading_effect(time):
    return 0.8 * np.exp(-np.asarray(time) / 500)


def daily_hazard(day):
    return (day / 1000) ** 1.3 - ((day - 1) / 1000) ** 1.3


def load(workload, seed=0, effect=fading_effect):
    """Return the table of a workload such as "kidney" or "frailty_2k+untied".

    Simulated columns are x0.. (linear), u0.. (smooth), group and site (frailties), east and
    north (a surface), dose and age (a tensor), z (with `effect` in time), person (in a `FAMILY`),
    stratum, entry, time and event. Times are whole days unless the variant is
    "untied". "start_stop" lets half the rows enter late, and "strata" makes 1,000 strata.
    """
    name, _, variant = workload.partition("+")
    if name in ("kidney", "leukemia"):
        return pd.read_csv(DATA / f"{name}.csv").rename(columns={"status": "event"})
    size, rng = SIZES[name], np.random.default_rng(seed)
    linear = rng.standard_normal((size.rows, size.linear))
    table = pd.DataFrame(linear).add_prefix("x")
    log_hazard = linear @ true_effects(name)
    for place in range(size.smooths):
        table[f"u{place}"] = values = rng.random(size.rows)
        log_hazard += CURVES[place](values) if place < len(CURVES) else 0.0
    for column, levels in (("group", size.levels), ("site", size.crossed_levels)):
        if levels:
            table[column] = codes = rng.permutation(np.arange(size.rows) % levels)
            log_hazard += rng.normal(0, FRAILTY_SD, levels)[codes]
    if size.surface:
        table["east"], table["north"] = rng.random((2, size.rows))
        log_hazard += true_surface(table["east"].to_numpy(), table["north"].to_numpy())
    if size.tensor:
        table["dose"], table["age"] = rng.random(size.rows), rng.uniform(30, 90, size.rows)
        log_hazard += true_tensor(table["dose"].to_numpy(), table["age"].to_numpy())
    if size.families:
        table["person"], root = np.arange(size.rows), np.linalg.cholesky(FAMILY)
        log_hazard += (rng.normal(0, FRAILTY_SD, (size.rows // 4, 4)) @ root.T).ravel()

    exposure = rng.exponential(size=size.rows) * np.exp(-log_hazard)
    if size.varying:
        table["z"] = rng.standard_normal(size.rows)
        exposure = _as_if_proportional(exposure, table["z"].to_numpy(), effect)
    censoring = rng.uniform(0, 3650, size.rows)
    if name == "smooths_32":  # It has 30 events.
        censoring = np.full(size.rows, 1000 * np.sort(exposure)[29] ** (1 / 1.3) + 1e-6)
    if variant == "start_stop":
        entry = np.floor(rng.uniform(0, 1000, size.rows)) * (rng.random(size.rows) < 0.5)
        table["entry"], exposure, censoring = (
            entry,
            exposure + (entry / 1000) ** 1.3,
            censoring + entry,
        )
    if variant == "strata":
        table["stratum"] = rng.integers(1000, size=size.rows)
    failure = 1000 * exposure ** (1 / 1.3)
    time = np.minimum(failure, censoring)
    table["time"] = time if variant == "untied" else np.ceil(time)
    table["event"] = (failure <= censoring).astype(int)
    return table


def _as_if_proportional(exposure, z, effect):
    """Return the baseline's cumulative hazard half a day before each row's event."""
    day_of_event, left = np.full(len(z), np.inf), exposure.copy()
    for day in range(1, 3651):
        left -= np.exp(z * effect(day)) * daily_hazard(day)
        day_of_event[(left < 0) & (day_of_event > day)] = day
    return ((day_of_event - 0.5) / 1000) ** 1.3


def columns_like(table, letter):
    return [name for name in table if name[0] == letter and name[1:].isdigit()]
