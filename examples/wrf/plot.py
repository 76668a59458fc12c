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

temperature = temperature.assign_coords(
    x=temperature.x_west_east / 1000, y=temperature.y_south_north / 1000
)
maps = temperature.plot(
    x="x", y="y", col="member", size=3.6, aspect=0.85, cbar_kwargs={"label": "bred vector of θ [K]"}
)
for ax in maps.axs.flat:
    isobars = ax.contour(
        temperature.x, temperature.y, pressure, range(900, 1060, 10), colors="k", linewidths=0.5
    )
    ax.clabel(isobars, range(900, 1060, 20), fontsize=7)
    ax.set(ylim=(2000, 6500), aspect="equal")
maps.set_axis_labels("x [km]", "y [km]")
maps.fig.savefig(picture_path, dpi=90, bbox_inches="tight")
