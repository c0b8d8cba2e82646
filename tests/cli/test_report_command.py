"""report writes one page that needs nothing else, and on which labels stay text."""

import base64
from html.parser import HTMLParser
from pathlib import Path

from sklearn.pipeline import make_pipeline

import sksurv_bayes as sb


class Report(HTMLParser):
    def __init__(self, name="r.html"):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(Path(name).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if source := dict(attributes).get("src"):
            kind, _, content = source.partition(",")
            assert kind == "data:image/svg+xml;base64"
            self.images[dict(attributes)["alt"]] = base64.b64decode(content).decode()

    def handle_data(self, data):
        self.text += f"{data}\n"

    def has_plot(self, words):
        return any(words in caption for caption in self.images)


def test_tables_plots_and_checks_with_labels_as_text(run, kidney):
    label = "<b>$x^$ & 腎</b>"
    kidney.replace({"male": f"z{label}"}).to_csv("t.csv", index=False)
    run("fit t.csv --time time --event status --smooth age --frailty id --output m")
    assert run("report m t.csv --output r.html").err == ""
    report, model = Report(), sb.load("m")
    assert not report.tags & {"b", "script", "link", "a"}
    assert f"sex=z{label}" in report.text
    assert f"{model[-1].coef_[0]:.4g}" in report.text
    X = kidney.replace({"male": f"z{label}"})[model.feature_names_in_]
    concordance = model.score(X, sb.make_target(kidney["time"], kidney["status"]))
    assert f"Concordance: {concordance:.3f}" in report.text
    assert "GLOBAL" in report.text
    for words in ("Hazard ratios", "smooth effect of age", "levels of", "Survival", "Calibration"):
        assert report.has_plot(words)
    assert not any("<b>" in image for image in report.images.values())


def test_model_from_python_needs_its_outcome_for_the_checks(run, kidney):
    y = sb.make_target(kidney["time"], kidney["status"])
    sb.save(make_pipeline(sb.BayesianCoxPH()).fit(kidney[["sex"]], y), "m")
    assert "give --time and --event" in run("report m kidney.csv --output r.html").err
    assert "Concordance" not in Report().text
    run("report m kidney.csv --time time --event status --output r.html")
    assert "Concordance" in Report().text


def test_intervals(run, bundled):
    bundled("bcdeter")
    run("fit bcdeter.csv --lower lower --upper upper --output m")
    run("report m bcdeter.csv --output r.html")
    assert "need exact times" in Report().text


def test_competing_risks(run, bundled):
    bundled("pbc")
    run("fit pbc.csv --time time --cause status --linear age --output m")
    run("report m pbc.csv --output r.html")
    assert "Cause 2: Checks" in Report().text
    assert Report().has_plot("Incidence")
    wrong = "report m pbc.csv --time time --event sex --event-value f --output r.html"
    assert "needs --cause" in run(wrong, expect=1).err
