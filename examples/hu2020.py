"""Hu et al. 2020: states, quantized outputs and errors at two densities, and the boundedness condition."""

from figures import cases, save

import rmi_design as rmi

runs = {}
for name in ("quantized", "quantized-coarse"):
    runs[name] = rmi.simulate(rmi.Estimator(rmi.example(name), "published"))
    print(runs[name])
    save(runs[name].plot("states", "signals", "nodes"), f"hu2020-{name}")
save(cases(runs, "Density 0.8 and 0.3, as published"), "hu2020-cases")
print(rmi.boundedness(rmi.example("quantized")).reason)
