"""The property tests at a larger size: random networks with random mixes of effects.

python examples/benchmarks/soundness.py [NETWORKS]
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from random_networks import random_mix, random_problem, requirements_from
from sizes import size

import rmi_design as rmi

warnings.simplefilter("ignore", rmi.DesignWarning)


def bounds(seed):
    outcomes = []
    for method, structure in (("tight", None), ("local", "per-node")):
        design = rmi.synthesize(random_problem(seed, random_mix(seed), structure=structure), method)
        for uncertainty, noise in (("low", "gaussian"), ("high", "bounded"), ("ends", "gaussian")):
            run = rmi.simulate(design, 5000, seed, uncertainty=uncertainty, noise=noise, workers=1)
            outcome = "held"
            if not run.bound_held and run.saturated:
                outcome = "broken after the encoder clipped, which the stated assumption excludes"
            elif not run.bound_held:
                # A flip of a high bit can be so rare that one of them decides a small sample.
                run = rmi.simulate(design, 2_000_000, seed, uncertainty=uncertainty, noise=noise, workers=1)
                outcome = "held at 2,000,000 runs" if run.bound_held else f"BROKEN (seed {seed})"
            outcomes.append(f"{method}, {design.guarantee}: {outcome}")
    return outcomes


def verdict(seed):
    found = rmi.check(requirements_from(seed), nearest=False)
    if found.design is None:
        return [f"check: {found.status}"]
    route = "by refinement" if found.design.refined else "step by step"
    return [f"check: feasible {route}" if found.design.analyze().met else f"check: WRONG (seed {seed})"]


if __name__ == "__main__":
    count, totals = int(sys.argv[1]) if sys.argv[1:] else size(4000, 4), Counter()
    with ProcessPoolExecutor() as pool:
        for task, many in ((bounds, count), (verdict, count // 4)):
            for outcomes in pool.map(task, range(1000, 1000 + many), chunksize=10):
                totals.update(outcomes)
    for outcome, number in sorted(totals.items()):
        print(f"{number:>7,}  {outcome}")
