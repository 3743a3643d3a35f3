"""Real measurements: hourly temperatures at the three New York airports, over a lossy 4-bit link.

The model is fitted on four weeks and tried on the next four. The reported temperatures stand for the
truth, and the link is simulated. data/README.md credits the data.
"""

from pathlib import Path

import numpy as np
from figures import save
from matplotlib import pyplot

import rmi_design as rmi

NAMES, HOURS, ARRIVAL = ["EWR", "JFK", "LGA"], 28 * 24, 0.7

temperatures = np.genfromtxt(Path(__file__).parent / "data" / "nyc-temperatures.csv", delimiter=",", skip_header=1)
days = temperatures[:, 1:].reshape(-1, 24, 3)
profile = np.nanmean(days[:28], axis=0)
fit, truth = np.split((days - profile).reshape(-1, 3), [HOURS])

# The state is each airport's departure from its mean day: x(k+1) = M x(k) + w, by least squares.
pairs = np.hstack([fit[:-1], fit[1:]])
before, after = np.split(pairs[np.isfinite(pairs).all(axis=1)], 2, axis=1)
M = np.linalg.lstsq(before, after)[0].T
# The weather moves the airports together, so they share three sources of noise.
mixing = np.linalg.cholesky(np.cov((after - before @ M.T).T))
encoder = rmi.BinaryEncoding(bits=4, range=20.0, flip_probability=0.002)
loss = rmi.Fading(arrival_probability=ARRIVAL)


def problem(channel):
    nodes = [
        rmi.Node(name=name, A=M[i, i], B=mixing[i : i + 1], Q=1, C=1, P0=np.nanvar(fit[:, i]), channel=channel)
        for i, name in enumerate(NAMES)
    ]
    network = rmi.Network(nodes, outer=M - np.diag(np.diag(M)), shared=["process"])
    return rmi.Problem(network, horizon=HOURS, structure="neighbors")


def held(samples):
    out = np.nan_to_num(samples)
    for k in range(1, len(out)):
        out[k] = np.where(np.isnan(samples[k]), out[k - 1], samples[k])
    return out


def rms(estimates):
    return np.sqrt(np.nanmean((estimates - truth) ** 2))


link = rmi.Link(np.random.default_rng(0))
arrives, gaps = link.rng.random(truth.shape) < ARRIVAL, np.isnan(truth)
unnoticed = np.where(gaps, np.nan, encoder.sample(arrives * truth, link))
noticed = np.where(arrives, unnoticed, np.nan)
results = {
    "losses unnoticed, fixed gains": (rmi.synthesize(problem([loss, encoder])).estimator().run(unnoticed), unnoticed),
    "losses noticed, online gains": (rmi.Estimator(problem([encoder])).run(noticed), noticed),
}

print(f"Root-mean-square error in degrees Fahrenheit. The mean day alone gives {rms(0.0):.2f}.")
print(f"{'':<32}{'error':>7}{'bound':>7}{'last value':>12}  consistent")
for label, (result, received) in results.items():
    bound = np.sqrt(result.variances[1:].mean())
    print(f"{label:<32}{rms(result.states[1:]):>7.2f}{bound:>7.2f}{rms(held(received)):>12.2f}  {result.consistent}")
print(f"{link.saturated} samples were clipped.")

figure, rows = pyplot.subplots(2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
week, usual = slice(0, 168), np.tile(profile[:, 1], 7)
for axes, (label, (result, received)) in zip(rows, results.items(), strict=True):
    middle, reach = result.states[1:][week, 1] + usual, 2 * np.sqrt(result.variances[1:][week, 1])
    axes.fill_between(range(168), middle - reach, middle + reach, alpha=0.2, label="twice the root of the bound")
    axes.plot(middle, label="estimate")
    axes.plot(truth[week, 1] + usual, color="black", linewidth=0.8, label="reported")
    axes.plot(received[week, 1] + usual, ".", markersize=3, label="received")
    axes.set(title=f"JFK: {label}", ylabel="degrees Fahrenheit")
rows[1].set_xlabel("hours from 29 July 2013")
figure.legend(*rows[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
save(figure, "nyc-temperatures")
