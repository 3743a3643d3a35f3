"""One record of a cart, written in every way that a log comes, and a Kalman filter to hold the estimates against."""

import numpy as np
import pandas as pd
from scipy.io import savemat

import rmi_design as rmi

EPOCH = 1_700_000_000
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "min": 1 / 60, "h": 1 / 3600, "d": 1 / 86400}
CONTAINERS = ("frame", "csv", "parquet", "xlsx", "mat")
Q, R, P0 = 0.01, 0.01, 100


def cart(form="filter", dt=0.5, pushed=False):
    pushes = {"Bu": [0, 1], "input_names": ["push"]} if pushed else {}
    node = rmi.Node(A=[[0, 1], [0, 0]], B=[0, 1], C=[1, 0], Q=Q, R=R, P0=P0, output_names=["place"], **pushes)
    return rmi.Problem(rmi.Network([node], dt=dt), "infinite", form=form)


def kalman(form, seconds, y, u=None):
    """The estimate at each row's time. A filter starts one gap before the first row."""
    u = np.zeros(len(y)) if u is None else u
    x, P, found = np.zeros(2), P0 * np.eye(2), []
    gaps = np.diff(seconds)
    for row, sample in enumerate(y):
        if row or form == "filter":
            h, push = gaps[max(row - 1, 0)], u[row - 1] if row else 0.0
            A = np.array([[1, h], [0, 1]])
            x = A @ x + np.array([h * h / 2, h]) * push
            P = A @ P @ A.T + Q * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        predicted = x
        if not np.isnan(sample):
            gain = P[:, 0] / (P[0, 0] + R)
            x, P = x + gain * (sample - x[0]), P - np.outer(gain, P[0])
        found.append(x if form == "filter" else predicted)
    return np.array(found)


def stamped(milliseconds, spelling):
    """The time's heading, its values, and the options that it needs."""
    kind, _, unit = spelling.partition(" ")
    if kind == "dates":
        dates = pd.to_datetime(1000 * EPOCH + milliseconds, unit="ms")
        return "when", dates.tz_localize(unit) if unit else dates, {}
    if kind == "durations":
        return "elapsed", pd.to_timedelta(milliseconds, "ms"), {}
    ticks = milliseconds + (1000 * EPOCH if kind == "epoch" else 0)
    whole = PER_SECOND[unit] >= 1000
    values = ticks * (PER_SECOND[unit] // 1000) if whole else ticks / (1000 / PER_SECOND[unit])
    return f"time_{unit}" if kind == "heading" else "t", values, {"time_unit": unit} if kind == "option" else {}


SPELLINGS = [
    *(f"{kind} {unit}" for kind in ("option", "heading", "bare") for unit in PER_SECOND),
    *(f"epoch {unit}" for unit in ("s", "ms", "us", "ns")),
    *("dates", "dates UTC", "durations"),
]


def can_hold(container, spelling):
    """A workbook knows no zones, and has 16 digits. SciPy writes no dates."""
    if container == "xlsx":
        return spelling not in ("dates UTC", "epoch ns")
    return container != "mat" or not spelling.startswith(("dates", "durations"))


def written(frame, path, container):
    """The frame, whose index is its time, as a file."""
    path = path.with_suffix(f".{container}")
    if container == "mat":
        savemat(path, {name: column.to_numpy() for name, column in frame.reset_index().items()})
    else:
        getattr(frame, {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}[container])(path)
    return path
