"""Where the posterior of an sd is over 0.03 from NUTS's in the study of hard designs, it warns."""

import pytest

from benchmarks.nuts_study import DESIGNS, simulate
from sksurv_bayes.exceptions import ApproximationWarning


@pytest.mark.parametrize(
    "name", ["60 triples in 30 strata", "nested frailties", "random slopes of a number"]
)
def test_the_weak_designs_warn(name):
    model, X, y = simulate(DESIGNS[name], 100)
    with pytest.warns(ApproximationWarning, match="inference='nuts'"):
        model.fit(X, y)


@pytest.mark.parametrize("name", ["15 pairs", "60 pairs, sd 2", "crossed frailties"])
def test_the_sound_ones_do_not(name):
    model, X, y = simulate(DESIGNS[name], 100)
    assert model.fit(X, y)[-1].diagnostics_["confounding_error"] < 0.075
