"""Advance a restart file of the ocean model Veros, in its set-up acc_basic.

forecast.py INPUT OUTPUT SECONDS    an INPUT of "rest" starts from rest, and also writes grid.nc
"""

import sys

import numpy as np
from veros import runtime_settings, veros_routine

runtime_settings.loglevel = "error"  # Veros locks its settings when a set-up is imported.
from veros.setups.acc_basic import ACCBasicSetup  # noqa: E402


class Channel(ACCBasicSetup):
    """Veros's acc_basic, with no output but its restart file."""

    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics.clear()


def write_grid(variables):
    """The restart has zeros for land and no coordinates, so take both from the model."""
    import xarray as xr

    sea = ("x", "y", "z"), np.array(variables.maskT, "i1")
    coords = {name: np.array(getattr(variables, f"{name}t")) for name in "xyz"}
    xr.Dataset({"maskT": sea}, coords).to_netcdf("grid.nc")


if __name__ == "__main__":
    # Veros takes braces in a file name for placeholders, unless they are doubled.
    source, target, seconds = (word.replace("{", "{{").replace("}", "}}") for word in sys.argv[1:])
    settings = {"runlen": float(seconds), "restart_output_filename": target}
    if source != "rest":
        settings["restart_input_filename"] = source
    model = Channel(override=settings)
    model.setup()
    model.run(show_progress_bar=False)
    if source == "rest":
        write_grid(model.state.variables)
