"""Stands in for an assimilation system: writes the states along which model.py is bred.

analyses.py CYCLES    writes earlier_0.nc to earlier_2.nc, and analysis_0.nc to analysis_CYCLES.nc
"""

import sys
from itertools import pairwise

import numpy as np
from model import advance, forecast
from netCDF4 import Dataset

CYCLE, SECTORS = 0.2, np.arange(40)

paths = [f"earlier_{n}.nc" for n in range(3)]
paths += [f"analysis_{n}.nc" for n in range(int(sys.argv[1]) + 1)]

with Dataset(paths[0], "w", format="NETCDF3_CLASSIC") as file:
    file.createDimension("time", None)
    file.createDimension("sector", SECTORS.size)
    file.createVariable("time", "f8", ["time"])[0] = 0
    file.createVariable("X", "f8", ["time", "sector"])[0] = advance(SECTORS / SECTORS.size, 500)

for source, target in pairwise(paths):
    forecast(source, target, CYCLE)
    with Dataset(target, "a") as file:  # An analysis corrects the forecast a little.
        file["X"][0] += 0.1 * np.sin(SECTORS + 9 * file["time"][0])
