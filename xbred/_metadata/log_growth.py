"""The coordinate ``log_growth``, which `breed` and `cycle` write and `growth_rate` reads.

Its attribute ``growth_over`` says what a value covers, and ``norm`` what measured it.
"""

import xarray as xr

LOG_GROWTH = "log_growth"
RUN = "run"  # Each value is a sum over all cycles since the call of `breed` began.
CYCLE = "cycle"  # Each value belongs to the one cycle that ends at its time.


def log_growth_of(data: xr.Dataset) -> xr.Variable | None:
    """Return the growth that xbred recorded. A user's own variable of that name is not it."""
    variable = data.variables.get(LOG_GROWTH)
    return variable if variable is not None and "growth_over" in variable.attrs else None


def without_log_growth(data: xr.Dataset) -> xr.Dataset:
    """Drop the recorded growth, which is a measurement of these vectors and no label.

    As a label it would be matched between arguments, hashed by a `LabelSeed`, and passed on to
    results of which it is not true.
    """
    return data if log_growth_of(data) is None else data.drop_vars(LOG_GROWTH)
