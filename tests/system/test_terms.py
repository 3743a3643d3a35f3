"""Whatever reads the compiled problem refuses a term of a type that it does not know."""

from dataclasses import dataclass

import pytest
from networks import scalar

import rmi_design as rmi
from rmi_design.effects.base import ChannelEffect
from rmi_design.effects.terms import Term
from rmi_design.files.exports.c_source import Whole
from rmi_design.files.exports.c_text import CStyle
from rmi_design.floors.variance_floor import VarianceFloor
from rmi_design.hinf.disturbances import ErrorLoop


@dataclass(frozen=True)
class Strange(ChannelEffect):
    order = 25

    def sample(self, signal, link):
        return signal

    def _term(self, outputs):
        return Term("a strange effect")


def exported(problem):
    return Whole(problem, CStyle(), "")


@pytest.mark.parametrize(
    "reader", [rmi.synthesize, lambda p: rmi.synthesize(p, "local"), ErrorLoop, VarianceFloor, exported]
)
def test_an_unknown_term_is_refused(reader):
    with pytest.raises(rmi.ProblemError, match="does not cover a strange effect"):
        reader(scalar(channel=[Strange()]))


def test_every_study_takes_the_options_of_a_design():
    problem = rmi.example("quantized", {"horizon": 3}).replace(limit=rmi.VarianceLimit(variances=1e4))
    more = {"options": {"epsilon1": 0.2}, "settings": rmi.SolverSettings(tolerance=1e-7)}
    expected = rmi.synthesize(problem, "published", **more).mean_trace
    assert expected != rmi.synthesize(problem, "published").mean_trace
    assert rmi.check(problem, "published", **more).design.mean_trace == expected
    assert rmi.least_limit(problem, "published", max_solves=1, **more).design.mean_trace == pytest.approx(expected)
    assert rmi.cheapest_link(problem, "density", [0.8], "published", **more).design.mean_trace == expected
    assert rmi.sweep(lambda _: problem, {"a": [1]}, "published", **more).rows[0]["mean_trace"] == expected
    with pytest.raises(rmi.DesignError, match="no usable answer"):
        rmi.least_gamma(scalar(3), solver="scs", settings=rmi.SolverSettings(max_iterations=1))
