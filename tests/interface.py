"""The public interface as plain data.

To pin a release, run `python tests/interface.py > tests/data/interface-VERSION.json` on it.
"""

import inspect
import json
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import typer
from scipy.io import loadmat
from typer.testing import CliRunner

import rmi_design as rmi
from rmi_design.cli.app import app

# The toolbox makes these, so their attributes are promised and their constructors are not.
RESULTS = ("Analysis", "Boundedness", "Comparison", "Design", "Estimate", "Search", "Simulation", "Sweep", "TradeOff")
RESULTS += ("Verdict", "Inequality", "Selection", "Measurements")
# Compiled tables that have no underscore but are not part of the documented interface.
INTERNAL = {"Problem": {"system", "constraints", "gain_bounds", "weights", "pattern", "per_node"}}
# Static tables that only the flag reads.
INTERNAL["C"] = {"rmi_size_rounding", "rmi_outputs_rounding"}
PROBLEM = """
horizon = 3
hinf.gamma = 5
limit.trace = 9
node = [{ A = 0.9, C = 1, Q = 0.1, R = 0.5, P0 = 1 }]
"""
COMMANDS = {
    "design": "design p.toml",
    "check": "check p.toml",
    "search": "search p.toml gamma",
    "trade-off": "search p.toml trade-off",
    "compare": "compare p.toml --set hinf.gamma=6",
    "sweep": "sweep p.toml --vary R=1,2 --workers 1",
    "simulate": "simulate p.toml --runs 10",
    "estimate": "estimate p.toml y.csv",
    "export": "export p.toml --out e.h --out e.mat --out e.csv",
    "examples": "example",
    "example": "example quantized",
    "error": "design absent.toml",
}


def arguments(function):
    """[name, kind, default] for each argument, in order."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        found.append([parameter.name, parameter.kind.name, default])
    return found


def public(thing):
    hidden = INTERNAL.get(type(thing).__name__, set())
    return sorted(name for name in dir(thing) if not name.startswith("_") and name not in hidden)


def signatures():
    found = {}
    for name in rmi.__all__:
        value = getattr(rmi, name)
        if callable(value) and name not in (*RESULTS, "ProblemError", "DesignWarning"):
            found[name] = arguments(value)
        if inspect.isclass(value):
            for member, function in inspect.getmembers(value, lambda m: inspect.isfunction(m) or inspect.ismethod(m)):
                if not member.startswith("_") and member not in INTERNAL.get(name, ()):
                    found[f"{name}.{member}"] = arguments(function)
    return found


def attributes():
    node = rmi.Node(A=0.9, C=1, Q=0.1, R=0.5, P0=1)
    free = rmi.Problem(rmi.Network([node]), 3)
    problem = free.replace(limit=rmi.VarianceLimit(trace=9), hinf=rmi.HInfinity(5))
    design, comparison = rmi.synthesize(problem), rmi.compare(free)
    things = [problem, design, design.analyze(), design.estimator(), design.estimator().run(np.zeros(3))]
    things += [rmi.check(problem), rmi.least_limit(problem), rmi.trade_off(problem, points=2), rmi.boundedness(free)]
    things += [comparison, comparison.rows[0], rmi.simulate(design, 10), rmi.DesignError("")]
    things += [rmi.sweep(lambda _: free, {"a": [1]}), rmi.synthesize(free, "local").gains]
    things += [rmi.BinaryEncoding(4, 1), rmi.LogQuantizer(0.5), rmi.EventTrigger(1), rmi.RandomDelay([1])]
    things += [rmi.Fading(arrival_probability=0.5), rmi.RoundRobin()]
    return {type(thing).__name__: public(thing) for thing in things}


def flags():
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        options = [p for p in command.params if p.param_type_name == "option"]
        found[name] = sorted(flag for option in options for flag in (*option.opts, *option.secondary_opts))
    return found


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for entry in value for path in key_paths(entry, prefix)}
    if not isinstance(value, dict):
        return set()
    return {path for key, entry in value.items() for path in (prefix + key, *key_paths(entry, f"{prefix}{key}."))}


def outputs(folder):
    """The JSON keys of each command, and the names in each export."""
    (folder / "p.toml").write_text(PROBLEM)
    (folder / "y.csv").write_text("node0\n0.1\n0.2\n")
    found = {}
    for name, line in COMMANDS.items():
        words = [str(folder / word) if re.fullmatch(r"\w+\.(toml|csv|h|mat)", word) else word for word in line.split()]
        found[name] = sorted(key_paths(json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)))
    found["C"] = sorted(set(re.findall(r"\b(?:rmi|RMI)_\w+", (folder / "e.h").read_text())) - INTERNAL["C"])
    found["mat"] = sorted(name for name in loadmat(folder / "e.mat") if not name.startswith("__"))
    found["csv"] = (folder / "e.csv").read_text().splitlines()[0].split(",")
    return found


def interface():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names = {"package": sorted(rmi.__all__)}
        names |= {f"attributes of {name}": listed for name, listed in attributes().items()}
        names |= {f"flags of {name}": listed for name, listed in flags().items()}
        names |= {f"output of {name}": listed for name, listed in outputs(Path(folder)).items()}
        return {"signatures": signatures(), "names": names}


if __name__ == "__main__":
    parts = []
    for title, table in interface().items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        parts.append(f'"{title}": {{\n{lines}\n}}')
    print("{" + ",\n".join(parts) + "}")
