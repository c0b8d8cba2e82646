"""The table of stored names keeps up with the classes."""

import dataclasses
import inspect
import json
import zipfile
from functools import cached_property

import pytest
from sklearn.base import BaseEstimator
from version_1 import CASES, FOLDER, fitted

import sksurv_bayes
from sksurv_bayes import priors
from sksurv_bayes._persistence.records import NAMES, RECORDS

ADVICE = "Update sksurv_bayes/_persistence/records.py, as its docstring says."


@pytest.mark.parametrize("name", RECORDS)
def test_table_lists_each_field_and_argument(name):
    record = RECORDS[name]
    if dataclasses.is_dataclass(record.kind):
        actual = {field.name for field in dataclasses.fields(record.kind)}
    else:
        actual = set(inspect.signature(record.kind).parameters) - {"memory"}
    assert {attribute.lstrip("_") for attribute in record.arguments.values()} == actual, ADVICE


def records_in(value):
    if isinstance(value, dict):
        value = list(value.values())
    if type(value) in NAMES:
        yield value
        value = list(RECORDS[NAMES[type(value)]].fields_of(value).values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from records_in(item)


@pytest.mark.parametrize("case", CASES)
def test_table_lists_each_attribute_of_a_fitted_model(case):
    for value in records_in(fitted(case)):
        record, kind = RECORDS[NAMES[type(value)]], type(value)
        held = {
            key for key in vars(value) if not isinstance(getattr(kind, key, 0), cached_property)
        }
        listed = {*record.arguments.values(), *record.state.values(), "memory"}
        assert held <= listed, f"{kind.__name__}: {ADVICE}"


def test_every_public_estimator_and_prior_has_a_record():
    public = [getattr(sksurv_bayes, name) for name in sksurv_bayes.__all__]
    steps = {kind for kind in public if isinstance(kind, type) and issubclass(kind, BaseEstimator)}
    assert steps | {getattr(priors, name) for name in priors.__all__} <= set(NAMES), ADVICE


def test_version_1_files_hold_every_record_between_them():
    stored = set()
    for case in CASES:
        with zipfile.ZipFile(FOLDER / f"{case}.model") as archive:
            assert "other.skops" not in archive.namelist()
            objects = json.loads(archive.read("model.json"))["objects"]
        stored |= {entry["record"] for entry in objects if "record" in entry}
    assert stored == set(RECORDS)
