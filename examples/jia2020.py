"""Jia et al. 2020: states, held outputs, and how the bound falls as the fading mean rises."""

from figures import cases, save

import rmi_design as rmi

runs = {
    f"mean {mean}": rmi.simulate(rmi.Estimator(rmi.example("event-triggered", {"mean": mean}), "published"))
    for mean in (0.3, 0.5, 0.85)
}
print(runs["mean 0.5"])
save(runs["mean 0.5"].plot("states", "signals", "error"), "jia2020")
save(cases(runs, "The fading mean, as published"), "jia2020-cases")
