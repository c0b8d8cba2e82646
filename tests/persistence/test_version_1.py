"""Files that an earlier release wrote still give its results."""

import json

import numpy as np
import pytest
from version_1 import CASES, FOLDER, new_rows, results

from sksurv_bayes import load


@pytest.mark.parametrize("name", CASES)
def test_committed_file_gives_its_recorded_results(name):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    found = results(load(FOLDER / f"{name}.model"), new_rows(name))
    assert list(found["exact"]) == list(expected["exact"])
    assert list(found["drawn"]) == list(expected["drawn"])
    for key, values in expected["exact"].items():
        np.testing.assert_allclose(found["exact"][key], values, rtol=1e-7, atol=1e-9, err_msg=key)
    # Another NumPy may give other draws. Of 2,048, the mean is good to 0.022 sd and an end to
    # 0.06 sd, more in a long tail, and the band is about 4 sd wide. These allow four such errors.
    for stem in [key for key in expected["drawn"] if not key.endswith(("_lower", "_upper"))]:
        width = np.subtract(expected["drawn"][f"{stem}_upper"], expected["drawn"][f"{stem}_lower"])
        for key, share in {stem: 0.035, f"{stem}_lower": 0.2, f"{stem}_upper": 0.2}.items():
            error = np.abs(found["drawn"][key] - expected["drawn"][key])
            assert (error <= share * width + 1e-9).all(), key
