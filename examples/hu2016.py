"""Hu et al. 2016: states and estimates under missing measurements, and the runs that lose track."""

from figures import cases, save

import rmi_design as rmi

problem = rmi.example("missing-measurements")
runs = {method: rmi.simulate(rmi.Estimator(problem, method)) for method in ("published", "tight")}
print(*runs.values(), sep="\n")
save(runs["published"].plot("states", "error"), "hu2016")
save(cases(runs, "Missing measurements: a few lost runs swamp the published mean"), "hu2016-methods")
