"""Li et al. 2023: states and estimates, the signal before and after the bit errors, variances and gains."""

from figures import cases, save

import rmi_design as rmi

problem = rmi.example("binary-encoding")
published = rmi.synthesize(problem, "published")
run = rmi.simulate(published)
print(published, run, sep="\n")
save(run.plot("states", "signals", "nodes", "limit"), "li2023")
save(published.plot("gains"), "li2023-gains")
save(cases({"published": run, "tight": rmi.simulate(rmi.synthesize(problem))}, "Binary encoding"), "li2023-methods")
