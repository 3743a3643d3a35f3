"""Liu et al. 2021: states, outputs held between turns, each node's error and bound, and boundedness."""

from figures import cases, save

import rmi_design as rmi

problem = rmi.example("round-robin")
run = rmi.simulate(rmi.Estimator(problem, "published"))
print(run)
save(run.plot("states", "signals", "nodes"), "liu2021")
save(cases({"published": run, "tight": rmi.simulate(rmi.synthesize(problem))}, "Round-robin"), "liu2021-methods")
print(rmi.boundedness(problem).reason)
