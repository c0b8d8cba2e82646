import json

import pytest

from sksurv_bayes._extras import import_extra


def test_installed_module_is_returned():
    assert import_extra("json", "cli") is json


def test_missing_module_names_the_extra_and_the_command():
    with pytest.raises(ImportError, match=r"'plot' extra.*pip install \"\.\[plot\]\""):
        import_extra("a_module_that_is_absent", "plot")
