"""Certified variance-constrained H-infinity estimators for networks with imperfect links.

The names listed here are the public interface. Everything in the submodules may change.
"""

from .design.analysis import Analysis, analyze
from .design.design import Design
from .design.saved import load_design
from .design.synthesize import synthesize
from .design.verdict import Verdict
from .effects.base import Effect, Link
from .effects.link.binary import BinaryEncoding
from .effects.link.delay import RandomDelay
from .effects.link.fading import Fading
from .effects.link.log_quantizer import LogQuantizer
from .effects.link.packet_loss import PacketLoss
from .effects.link.round_robin import RoundRobin
from .effects.link.trigger import EventTrigger
from .effects.plant.interval import Interval
from .effects.terms import ErrorTerm
from .errors import DesignError, DesignWarning, ProblemError
from .estimation.estimate import Estimate
from .estimation.estimator import Estimator
from .files.problems import example, load_problem
from .gains.conic import SolverSettings
from .model.network import Network
from .model.node import Bias, Node, Sensor
from .model.requirements import HInfinity, VarianceLimit
from .proofs.boundedness import Boundedness, boundedness
from .simulation.simulate import simulate
from .simulation.statistics import Simulation
from .studies.check import check
from .studies.compare import Comparison, compare
from .studies.link_search import cheapest_link
from .studies.searches import Search, least_gamma, least_limit
from .studies.sweep import Sweep, sweep
from .studies.trade_off import TradeOff, trade_off
from .system.problem import Problem
from .version import __version__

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
    "PacketLoss",
    "Problem",
    "ProblemError",
    "RandomDelay",
    "RoundRobin",
    "Search",
    "Sensor",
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
