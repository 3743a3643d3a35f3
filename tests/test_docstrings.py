"""Every public name has a NumPy-style docstring, whose example runs."""

import doctest
import inspect
import re
from functools import cached_property

import numpy as np
import pytest
from interface import RESULTS

import rmi_design as rmi

NAMES = [name for name in rmi.__all__ if name != "__version__"]


def documented_parameters(thing):
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(^\w[\w ]*\n-+$|\Z)", inspect.getdoc(thing))
    headings = re.findall(r"(?m)^\S.*", section[1]) if section else []
    return {name.strip("* ") for heading in headings for name in heading.split(":")[0].split(",")}


def undocumented_parameters(thing):
    try:
        parameters = set(inspect.signature(thing).parameters) - {"self"}
    except ValueError:  # an exception that takes what Python's own do
        return set()
    return parameters - documented_parameters(thing)


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = getattr(rmi, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"rmi": rmi, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_and_member_is_described(name):
    thing = getattr(rmi, name)
    if inspect.isfunction(thing):
        assert "Returns\n" in thing.__doc__
    if name not in RESULTS:
        assert undocumented_parameters(thing) == set()
    for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        if not member.startswith("_") and (is_method or isinstance(value, property | cached_property)):
            assert inspect.getdoc(value), member
            assert not is_method or undocumented_parameters(value) == set(), member
