"""What the simulation studies share."""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed


def study_parser(description, replications):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--jobs", type=int, default=-1, help="processes")
    return parser


def replicate(experiment, arguments, *settings):
    """Run experiment(seed, *settings) for seeds 0, 1, ...; return a row a seed."""
    tasks = (
        delayed(_count_warnings)(experiment, seed, settings)
        for seed in range(arguments.replications)
    )
    return pd.DataFrame(Parallel(arguments.jobs)(tasks))


def covers(table, truth):
    return (table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy())


def _count_warnings(experiment, seed, settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return experiment(seed, *settings) | {"warned": bool(caught)}
