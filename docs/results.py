"""Run the manual's code. As a script, write its results into the pages: python -m docs.results.

A `text` block straight after a `python` block holds what that prints, and then its last value. An
image straight after either is the figure that it draws.
"""

import ast
import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # The manual's code uses no network.

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"^```(?P<language>python|console)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\))?",
    re.MULTILINE | re.DOTALL,
)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "_build" not in page.parts and BLOCK.search(page.read_text(encoding="utf-8"))
]
DISPLAY = {"width": 110, "max_columns": None, "float_format": "{:.3f}".format}


def run(block, page, namespace):
    """Return what a block of Python shows."""
    *statements, last = ast.parse(block["code"]).body
    shows = block["shown"] is not None and isinstance(last, ast.Expr)
    options = [x for name, value in DISPLAY.items() for x in (f"display.{name}", value)]
    with contextlib.redirect_stdout(io.StringIO()) as output, pd.option_context(*options):
        module = ast.Module(statements if shows else [*statements, last], [])
        exec(compile(module, page, "exec"), namespace)  # noqa: S102
        if shows:
            value = eval(compile(ast.Expression(last.value), page, "eval"), namespace)  # noqa: S307
            print("" if value is None else value)
    return "\n".join(line.rstrip() for line in output.getvalue().strip("\n").split("\n")) + "\n"


def refresh(page):
    namespace = {"__name__": "__main__"}

    def rewritten(block):
        if block["language"] != "python":
            return block[0]
        shown = run(block, page, namespace)
        if block["image"]:
            plt.savefig(page.parent / block["image"], dpi=90, metadata={"Software": None})
        plt.close("all")
        if block["shown"] is None:
            return block[0]
        start, stop = (at - block.start() for at in block.span("shown"))
        return block[0][:start] + shown + block[0][stop:]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(BLOCK.sub(rewritten, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    mpl.use("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
