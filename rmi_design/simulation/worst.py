"""The constant parameters under which the simulated error is largest, as far as a short search can tell."""

from dataclasses import replace
from functools import cache
from itertools import cycle, islice

import numpy as np

from ..effects.plant.base import Draws
from ..numerics.linalg import Array
from ..truth.switching import plant_of
from .batch import Job

PILOT_RUNS = 300
MOST_PILOTS = 40


def worst_point(job: Job) -> Array:
    """Coordinate ascent from the worse of the two extreme corners. Every pilot draws the same noises."""
    rng = np.random.default_rng(0)
    probe = Draws(rng, rng.standard_normal, runs=1)
    plant_of(job.problem.system, probe)
    count = probe.count
    if not count:
        return np.zeros(0)

    @cache
    def score(point: tuple[float, ...]) -> float:
        sums = replace(job, runs=min(job.runs, PILOT_RUNS), point=np.array(point))(0)
        found = float(sums.squares[1:].sum())
        return np.inf if np.isnan(found) else found

    best = max((-1.0,) * count, (1.0,) * count, key=score)
    values = (-1.0, -0.5, 0.0, 0.5, 1.0) if count <= 4 else (-1.0, 1.0)
    for j in islice(cycle(range(count)), 2 * count):
        if score.cache_info().currsize >= MOST_PILOTS:
            break
        best = max(((*best[:j], value, *best[j + 1 :]) for value in values), key=score)
    return np.array(best)
