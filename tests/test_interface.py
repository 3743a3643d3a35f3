"""Whatever a release offered is still there."""

import json
from pathlib import Path

import pytest
from interface import interface

RELEASES = sorted((Path(__file__).parent / "data").glob("interface-*.json"))
# It differs from the old default only where that left over one and a half times the error.
NEW_DEFAULTS = {("objective", "'bound'", "'auto'")}


@pytest.fixture(scope="module")
def current():
    return interface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_no_name_key_or_flag_is_gone(released, current):
    gone = {place: set(names) - set(current["names"].get(place, ())) for place, names in released["names"].items()}
    assert {place: names for place, names in gone.items() if names} == {}


def by_position(arguments):
    return [name for name, kind, _ in arguments if kind == "POSITIONAL_OR_KEYWORD"]


def test_every_released_call_still_binds_the_same_way(released, current):
    for function, old in released["signatures"].items():
        new = current["signatures"][function]
        assert by_position(new)[: len(by_position(old))] == by_position(old), function
        old_defaults = {name: default for name, _, default in old}
        new_defaults = {name: default for name, _, default in new}
        assert old_defaults.keys() <= new_defaults.keys(), function
        for name, default in new_defaults.items():
            if name not in old_defaults:
                assert default != "required", f"{function} has the new required argument {name}"
            elif (name, old_defaults[name], default) in NEW_DEFAULTS:
                continue
            elif old_defaults[name] != "required":
                assert default == old_defaults[name], f"{function} has a new default for {name}"
