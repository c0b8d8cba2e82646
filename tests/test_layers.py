"""Imports point only towards the start of the line that data flows along."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sksurv_bayes"
FOUNDATION = {"_extras", "_jit", "_memory", "_threads", "_typing", "exceptions", "priors"}
LAYERS = [
    "_tables",
    "_terms",
    "_design",
    "_baselines",
    "_likelihoods",
    "_quadrature",
    "_inference",
    "_posterior",
    "_estimators",
]


def imported(layer):
    """Return the modules that a layer imports, each as the parts of its name."""
    names = []
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
    return [name.split(".") for name in names]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    ours = {parts[1] for parts in imported(layer) if parts[0] == "sksurv_bayes"}
    assert ours <= FOUNDATION | set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize(
    ("layer", "strangers"),
    [
        ("_likelihoods", {"pandas", "priors"}),
        ("_quadrature", {"pandas", "priors", *LAYERS[:5]}),
        ("_inference", {"pandas", "counting", "full", "partial"}),
    ],
)
def test_a_layer_knows_nothing_of(layer, strangers):
    assert not strangers & {part for parts in imported(layer) for part in parts}


def test_importing_the_package_loads_nothing_heavy():
    heavy = {"arviz", "arviz_stats", "dask", "matplotlib", "numba", "nutpie", "skops", "xarray"}
    code = f"import sys, sksurv_bayes; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
