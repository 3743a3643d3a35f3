"""Certified variance-constrained H-infinity estimators for networks with imperfect links.

The names listed here are the public interface. Everything in the submodules may change.
"""

from .analysis.boundedness import Boundedness, boundedness
from .analysis.certify import Analysis, analyze
from .channels.base import Effect, ErrorTerm, Link
from .channels.binary import BinaryEncoding
from .channels.delay import RandomDelay
from .channels.fading import Fading
from .channels.quantizer import LogQuantizer
from .channels.round_robin import RoundRobin
from .channels.trigger import EventTrigger
from .errors import DesignError, DesignWarning, ProblemError
from .files.designs import load_design
from .files.problems import example, load_problem
from .gains.conic import SolverSettings
from .model.network import Interval, Network
from .model.node import Bias, Node
from .model.problem import Problem
from .model.requirements import HInfinity, VarianceLimit
from .version import __version__
from .workflows.check import check
from .workflows.compare import Comparison, compare
from .workflows.design import Design
from .workflows.estimate import Estimate
from .workflows.estimator import Estimator
from .workflows.link_search import cheapest_link
from .workflows.searches import Search, least_gamma, least_limit
from .workflows.simulate import simulate
from .workflows.simulation import Simulation
from .workflows.sweep import Sweep, sweep
from .workflows.synthesize import synthesize
from .workflows.trade_off import TradeOff, trade_off
from .workflows.verdict import Verdict

__all__ = [
    "Analysis",
    "Bias",
    "BinaryEncoding",
    "Boundedness",
    "Comparison",
    "Design",
    "DesignError",
    "DesignWarning",
    "Effect",
    "ErrorTerm",
    "Estimate",
    "Estimator",
    "EventTrigger",
    "Fading",
    "HInfinity",
    "Interval",
    "Link",
    "LogQuantizer",
    "Network",
    "Node",
    "Problem",
    "ProblemError",
    "RandomDelay",
    "RoundRobin",
    "Search",
    "Simulation",
    "SolverSettings",
    "Sweep",
    "TradeOff",
    "VarianceLimit",
    "Verdict",
    "__version__",
    "analyze",
    "boundedness",
    "cheapest_link",
    "check",
    "compare",
    "example",
    "least_gamma",
    "least_limit",
    "load_design",
    "load_problem",
    "simulate",
    "sweep",
    "synthesize",
    "trade_off",
]
