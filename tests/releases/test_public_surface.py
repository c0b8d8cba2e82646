"""A program that was written against a release still runs."""

import json

import pytest
from public_surface import FOLDER, public_surface

BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today():
    return public_surface()


@pytest.fixture(params=sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_every_call(new, old):
    """Old parameters keep their places and defaults, and new ones are optional."""
    by_position = [[p for p in each if p[1] in BY_POSITION] for each in (old, new)]
    kept = by_position[1][: len(by_position[0])] == by_position[0]
    defaults, old_names = {name: default for name, _, default in new}, {p[0] for p in old}
    return (
        kept
        and all(name in defaults and defaults[name] == default for name, _, default in old)
        and all(default is not None for name, default in defaults.items() if name not in old_names)
    )


@pytest.mark.parametrize(
    ("signature", "accepted"),
    [
        ([("a", None), ("b", "1"), ("c", "2")], True),
        ([("a", None), ("b", "2")], False),
        ([("a", None), ("c", "2"), ("b", "1")], False),
        ([("a", None), ("b", "1"), ("c", None)], False),
        ([("a", None)], False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(signature, accepted):
    old = [["a", BY_POSITION[1], None], ["b", BY_POSITION[1], "1"]]
    new = [[name, BY_POSITION[1], default] for name, default in signature]
    assert accepts_every_call(new, old) == accepted


def test_names_and_fitted_attributes_remain(released, today):
    for name, attributes in released["attributes"].items():
        assert set(attributes) <= set(today["attributes"][name]), name


def test_calls_remain_valid(released, today):
    for name, old in released["calls"].items():
        assert accepts_every_call(today["calls"][name], old), name


def test_command_lines_remain_valid(released, today):
    for name, old in released["flags"].items():
        new = today["flags"][name]
        assert (new["takes"], new["default"]) == (old["takes"], old["default"]), name
        assert set(old["choices"]) <= set(new["choices"]), name
    commands = released["flags"]["command"]["choices"]
    for name, new in today["flags"].items():
        if new["required"] and name.split()[0] in commands:
            assert released["flags"][name]["required"], name
