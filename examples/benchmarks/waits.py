"""The jobs that keep a user waiting, against release 0.3.1. It needs the "dev" extra and a clone with its history.

python examples/benchmarks/waits.py [rotors] [ring] [sensors] [clocks] [robust] [quantized] [coarse]
                                    [delay] [memory] [closed_form] [pack]

Each side of a ratio runs in a process of its own, one after the other. It takes about a quarter of an hour.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

from plants import clocks, network, oscillators, ring, rotors, scattered_watchers
from sizes import size

import rmi_design as rmi

RELEASE = "183af7e"
MIB = 2**20
# A result may be this much worse than the release's.
WORSE = 1.01
# A job that is quicker than this many seconds is timed again, to show what a new process pays.
REPEATED = 8.0


def designing(problem):
    return lambda: rmi.synthesize(problem()).mean_trace


def searching(problem):
    return lambda: rmi.least_gamma(problem()).value


def optimised(problem):
    def job():
        design = rmi.synthesize(problem())
        assert design.refined
        return design.mean_trace

    return job


def example(name, horizon):
    return partial(rmi.example, name, {"horizon": size(horizon, 3)})


def delayed(horizon):
    return rotors(size(5, 2), horizon, size(4.17, 9), [rmi.RandomDelay([0.7, 0.15, 0.15])])


def cells(count):
    """Each is an object of its own, as in a problem file."""
    cell = replace(rmi.example("battery").network.nodes[0], channel=[rmi.PacketLoss(0.1, burst=4)])
    nodes = [replace(cell, name=f"cell{j}") for j in range(count)]
    return rmi.Problem(rmi.Network(nodes, shared=["input"]), size("infinite", 3))


# Each job returns its result. Where there is a target, it is how many times faster than the release that must be.
AGAINST_RELEASE = {
    "rotors": (designing(lambda: rotors(size(50, 3), size(100, 5), 4.03)), 5),
    "ring": (searching(lambda: oscillators(size(50, 3), size(50, 3))), 10),
    "sensors": (optimised(lambda: scattered_watchers(size(50, 6))), 10),
    "clocks": (optimised(lambda: clocks(size(20, 3))), 10),
    "robust": (searching(lambda: rmi.example("robust").replace(limit=None)), None),
    "quantized": (designing(example("quantized", 60)), None),
    "coarse": (designing(example("quantized-coarse", 60)), None),
}
JOBS = {name: job for name, (job, _) in AGAINST_RELEASE.items()} | {
    "finite delay": designing(partial(delayed, size(100, 5))),
    "infinite delay": designing(partial(delayed, "infinite")),
    "long horizon": designing(example("binary-encoding", 6000)),
    "one cell": designing(partial(cells, 1)),
    "pack": designing(partial(cells, size(96, 3))),
}


def timed(name):
    start = time.perf_counter()
    result = JOBS[name]()
    return time.perf_counter() - start, result


def measure(name):
    """The seconds of the first call and of a later one, the result, and the first call's peak of resident memory."""
    first, result = timed(name)
    with open("/proc/self/status") as status:
        peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    later = sum(timed(name)[0] for _ in range(2)) / 2 if first < size(REPEATED, 0) else first
    return {"first": first, "later": later, "result": result, "peak": peak / MIB}


def beyond_the_result(_):
    from run import traced

    return traced(partial(rmi.synthesize, example("binary-encoding", 6000)())) / MIB


def beside_filterpy(_):
    """The seconds of the first call, and the median ones of later calls and of FilterPy."""
    from run import filterpy_steps, seconds

    problem = rmi.Problem(network(ring(3)), size(1000, 20))
    ours = partial(rmi.synthesize, problem, solver="closed-form")
    times = seconds(ours, 1), seconds(ours), seconds(partial(filterpy_steps, problem.horizon))
    assert "numba" not in sys.modules
    return times


def apart(how, name="", source=None):
    """In a new process, which takes the package from the folder `source`."""
    settings = os.environ | ({"PYTHONPATH": source} if source else {})
    return json.loads(subprocess.check_output([sys.executable, __file__, "--", how.__name__, name], env=settings))


def released(folder):
    """Where the release's package lies. At toy sizes today's stands in for it."""
    root = Path(rmi.__file__).parent.parent
    if size(False, True):
        return str(root)
    archive = Path(folder, "release.tar")
    subprocess.run(["git", "-C", root, "archive", "--output", archive, RELEASE, "rmi_design"], check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder


def say(job, detail, target=None, met=True):
    print(f"{job:<16} {detail}" + (f"; target {target}: {'met' if met else 'MISSED'}" if target else ""), flush=True)


def against_release(name, source):
    old, new, target = apart(measure, name, source), apart(measure, name), AGAINST_RELEASE[name][1]
    ratio, result = old["later"] / new["later"], new["result"] / old["result"]
    detail = f"{new['later']:.3g} s against {old['later']:.3g} s: {ratio:.3g}x, result {result - 1:+.2%}"
    detail += f", first call {new['first']:.3g} s, {new['peak']:.0f} MiB against {old['peak']:.0f}"
    met = ratio >= (target or 0) and result <= WORSE and (name != "rotors" or new["peak"] <= 400)
    say(name, detail, f"{target}x" + ", 400 MiB" * (name == "rotors") if target else "no worse a result", met)


def delay(source):
    """The release does not finish the infinite horizon."""
    old = apart(measure, "finite delay", source)
    finite, infinite = apart(measure, "finite delay"), apart(measure, "infinite delay")
    ratio, result = infinite["later"] / finite["later"], finite["result"] / old["result"]
    detail = f"infinite {infinite['later']:.3g} s against finite {finite['later']:.3g} s: {ratio:.3g}x"
    detail += f", first call {infinite['first']:.3g} s; finite against {old['later']:.3g} s, result {result - 1:+.2%}"
    say("delay", detail, "at most 3x", ratio <= 3 and result <= WORSE)


def memory(source):
    old, new = apart(measure, "long horizon", source), apart(measure, "long horizon")
    beyond, result = apart(beyond_the_result), new["result"] / old["result"]
    detail = f"{beyond:.0f} MiB beyond the result; in all {new['peak']:.0f} MiB against {old['peak']:.0f}"
    detail += f", {new['later']:.3g} s against {old['later']:.3g} s, result {result - 1:+.2%}"
    say("memory", detail, "300 MiB", beyond <= 300 and result <= WORSE)


def closed_form(_):
    first, later, theirs = apart(beside_filterpy)
    detail = f"{1e3 * later:.2g} ms against FilterPy's {1e3 * theirs:.3g} ms: {theirs / later:.3g}x"
    say("closed_form", f"{detail}, first call {1e3 * first:.2g} ms", "5x", theirs >= 5 * later)


def pack(_):
    one, many = apart(measure, "one cell"), apart(measure, "pack")
    ratio = many["later"] / one["later"]
    say(
        "pack",
        f"{many['later']:.3g} s against one cell's {one['later']:.3g} s: {ratio:.3g}x",
        "at most 1.5x",
        ratio <= 1.5,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rmi.DesignWarning)
    if sys.argv[1:2] == ["--"]:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
        sys.exit()
    rows = {name: partial(against_release, name) for name in AGAINST_RELEASE}
    rows |= {row.__name__: row for row in (delay, memory, closed_form, pack)}
    with tempfile.TemporaryDirectory() as temporary:
        package = released(temporary)
        for chosen in sys.argv[1:] or rows:
            rows[chosen](package)
