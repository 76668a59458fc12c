"""Stands in for a forecast model that knows nothing of xbred: Lorenz 96, from file to file.

model.py INPUT OUTPUT SECONDS    its time has no unit, so SECONDS is a plain number such as 0.2
"""

import shutil
import sys

import numpy as np
from netCDF4 import Dataset

DT = 0.05


def tendency(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def advance(x, steps):
    for _ in range(steps):
        slopes = [tendency(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(tendency(x + share * DT * slopes[-1]))
        x = x + DT * np.average(slopes, axis=0, weights=[1, 2, 2, 1])
    return x


def forecast(source, target, duration):
    steps = round(duration / DT)
    with Dataset(shutil.copy(source, target), "a") as file:
        file["X"][0] = advance(file["X"][0].data, steps)
        file["time"][0] += steps * DT


if __name__ == "__main__":
    source, target, seconds = sys.argv[1:]
    forecast(source, target, float(seconds))
