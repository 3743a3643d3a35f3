"""Certified variance-constrained H-infinity estimators for networks with imperfect links.

The names listed here are the public interface. Everything in the submodules may change.
"""

from .bounds.method import Method
from .design.analysis import Analysis
from .design.analyze import analyze
from .design.design import Design
from .design.inequality.inequality import Inequality
from .design.result.verdict import Verdict
from .design.saved import load_design
from .design.synthesize import synthesize
from .effects.base import Effect, Link, Protocol
from .effects.link.binary import BinaryEncoding
from .effects.link.deception import Deception
from .effects.link.delay import RandomDelay
from .effects.link.fading import Fading
from .effects.link.log_quantizer import LogQuantizer
from .effects.link.packet_loss import PacketLoss
from .effects.link.random_access import RandomAccess
from .effects.link.round_robin import RoundRobin
from .effects.link.saturation import Saturation
from .effects.link.trigger import EventTrigger
from .effects.link.uniform_quantizer import UniformQuantizer
from .effects.plant.interval import Interval
from .effects.plant.norm_bounded import NormBounded
from .effects.terms import ErrorTerm
from .errors import DesignError, DesignWarning, ProblemError
from .estimation.estimate import Estimate
from .estimation.estimator import Estimator
from .estimation.logs.measurements import Measurements
from .estimation.logs.reading import read_measurements
from .files.problems import example, load_problem
from .gains.solvers.conic import SolverSettings
from .model.network import Network
from .model.node import Bias, Node, Sensor
from .model.requirements import GainLimit, HInfinity, VarianceLimit
from .model.sensor_network import SensorNetwork
from .model.switching import Switching
from .simulation.simulate import simulate
from .simulation.statistics import Simulation
from .studies.boundedness import Boundedness, boundedness
from .studies.check import check
from .studies.compare import Comparison, compare
from .studies.link_search import cheapest_link
from .studies.searches import Search, least_gamma, least_limit
from .studies.selection import Selection, allocate_bits, fewest_sensors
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
    "Deception",
    "Design",
    "DesignError",
    "DesignWarning",
    "Effect",
    "ErrorTerm",
    "Estimate",
    "Estimator",
    "EventTrigger",
    "Fading",
    "GainLimit",
    "HInfinity",
    "Inequality",
    "Interval",
    "Link",
    "LogQuantizer",
    "Measurements",
    "Method",
    "Network",
    "Node",
    "NormBounded",
    "PacketLoss",
    "Problem",
    "ProblemError",
    "Protocol",
    "RandomAccess",
    "RandomDelay",
    "RoundRobin",
    "Saturation",
    "Search",
    "Selection",
    "Sensor",
    "SensorNetwork",
    "Simulation",
    "SolverSettings",
    "Sweep",
    "Switching",
    "TradeOff",
    "UniformQuantizer",
    "VarianceLimit",
    "Verdict",
    "__version__",
    "allocate_bits",
    "analyze",
    "boundedness",
    "cheapest_link",
    "check",
    "compare",
    "example",
    "fewest_sensors",
    "least_gamma",
    "least_limit",
    "load_design",
    "load_problem",
    "read_measurements",
    "simulate",
    "sweep",
    "synthesize",
    "trade_off",
]
