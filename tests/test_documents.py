"""Run the code in the README, the manual, the docstrings and the examples."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sksurv_bayes
from docs.results import BLOCK, PAGES, ROOT, run
from sksurv_bayes._cli import main

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
DOCUMENTED = [
    module.name
    for module in pkgutil.walk_packages(sksurv_bayes.__path__, "sksurv_bayes.")
    if not module.ispkg
    and ">>>" in (ROOT / f"{module.name.replace('.', '/')}.py").read_text(encoding="utf-8")
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:::mlflow.*")  # Its import warns of its own code.
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        shown = run(block, page, namespace) if block["language"] == "python" else None
        if block["shown"] is not None:
            found, written = (list(map(float, NUMBER.findall(x))) for x in (shown, block["shown"]))
            assert found == pytest.approx(written, rel=0.03, abs=0.011), "Run docs/results.py."
        if block["image"]:
            assert plt.get_fignums()
            assert (page.parent / block["image"]).is_file()
        for command in re.findall(r"^\$ sksurv-bayes (.*)", block["code"], re.MULTILINE):
            assert not main(shlex.split(command))
        plt.close("all")


def test_the_recipe_for_imputation_undoes_the_bias_of_missing_values():
    page, namespace = ROOT / "docs" / "guide" / "missing-data.md", {}
    recipe = BLOCK.search(page.read_text(encoding="utf-8"))["code"].partition("X, y = load")[0]
    run({"code": recipe, "shown": None}, page, namespace)
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1500), columns=["a", "b"]
    )
    time = rng.exponential(np.exp(-0.5 * X["a"] - 0.3 * X["b"]))
    y, cox = (
        sksurv_bayes.make_target(np.minimum(time, 0.6), time < 0.6),
        sksurv_bayes.BayesianCoxPH(),
    )
    whole = cox.fit(X, y).summary().loc["a"]
    gaps = X.assign(a=X["a"].mask(rng.random(1500) < np.where(X["b"] > 0, 0.7, 0.3)))
    pooled = namespace["pooled_draws"](gaps, y, 12)["a"]
    assert pooled.mean() == pytest.approx(0.5, abs=2 * pooled.std())
    assert 1.15 < pooled.std() / whole["sd"] < 1.8  # Half of the column is missing.
    blind = namespace["IterativeImputer"](sample_posterior=True, random_state=0).fit_transform(gaps)
    assert cox.fit(blind, y).coef_[0] < 0.5 - 3 * pooled.std()


@pytest.mark.filterwarnings("ignore:.*is non-interactive, and thus cannot be shown")
@pytest.mark.filterwarnings("ignore:.*has a Pareto k above .* for 1 of")  # One row, by the seed.
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.stem)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert plt.get_fignums()


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstrings(name):
    result = doctest.testmod(
        importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert result.attempted
    assert not result.failed
