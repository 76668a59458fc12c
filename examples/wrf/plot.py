"""Draw bred vectors of WRF's baroclinic wave over the surface pressure of their control.

Use: python plot.py bred/latest/vectors.nc RESTART PICTURE
"""

import sys

import netCDF4

import xbred

vectors_path, restart_path, picture_path = sys.argv[1:]
temperature = xbred.open_states(vectors_path).THM_2.isel(time=0, bottom_top=0).compute()
with netCDF4.Dataset(restart_path) as restart:
    # In dry air, the surface pressure is the column's mass plus the pressure at the top.
    pressure = (restart["MU_2"][0] + restart["MUB"][0] + restart["P_TOP"][0]) / 100

isobars = temperature.isel(member=0, drop=True).copy(data=pressure)
axes = temperature.assign_attrs(long_name="bred vector of θ").bred.plot.snapshot(
    col="member",
    over=isobars,
    over_kwargs={"levels": range(900, 1060, 10)},
    ylim=(2000, 6500),
    figsize=(10, 3.8),
)
axes[0].figure.savefig(picture_path, dpi=90, bbox_inches="tight")
