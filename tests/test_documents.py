"""Run the code in the README, the manual, the docstrings and the examples."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest

import sksurv_bayes
from sksurv_bayes._cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "_build" not in page.parts and BLOCK.search(page.read_text(encoding="utf-8"))
]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)  # noqa: S102
        for command in re.findall(r"^\$ sksurv-bayes (.*)", code, re.MULTILINE):
            assert not main(shlex.split(command))


@pytest.mark.filterwarnings("ignore:.*has a Pareto k above .* for 1 of")  # One row, by the seed.
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.stem)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstrings(name):
    result = doctest.testmod(
        importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert result.attempted
    assert not result.failed
