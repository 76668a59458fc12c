"""A field in units of time is state, and a clock is not."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbred._cli import main

SECONDS = np.array([[3.0, 4.0], [6.0, 8.0]])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_timedelta_field_is_state_and_the_clocks_ride_along(lazy):
    data = xr.Dataset(
        {
            "period": (("member", "x"), SECONDS.astype("m8[s]")),
            "lag": ("member", np.array([0, 6], "m8[h]")),
            "step": ("member", [1.0, 2.0], {"units": "hours"}),
        }
    )
    data = data.chunk() if lazy else data
    result = data.bred.rescale(10)
    assert_allclose(result.period, [[6, 8], [6, 8]])
    assert result.period.attrs["units"] == "seconds"
    assert result.lag.variable.equals(data.lag.variable)
    assert result.step.variable.equals(data.step.variable)
    assert_allclose(data.bred.rmse(data[["period"]].isel(member=0)).period ** 2, (1.5**2 + 4) / 2)


@pytest.mark.parametrize("units", ["seconds", "days"])
def test_the_command_perturbs_an_age_and_not_the_time_step(units, tmp_path):
    fields = {"age": (("time", "x"), SECONDS[:1]), "dt": ("time", [60.0])}
    data = xr.Dataset({name: (*field, {"units": units}) for name, field in fields.items()})
    data.to_netcdf(tmp_path / "analysis.nc")
    flags = ["--cold-start", "1", "--delta", "1", "--out", str(tmp_path / "out")]
    assert main(["cycle", "--analysis", str(tmp_path / "analysis.nc"), *flags]) == 0
    member = xr.load_dataset(tmp_path / "out" / "member_000.nc", decode_timedelta=False)
    assert_allclose(np.linalg.norm(member.age - data.age), 1)
    assert member.dt.identical(data.dt)


def test_a_timedelta_that_all_members_share_keeps_its_type():
    data = xr.Dataset({"h": (("member", "x"), SECONDS), "offset": ("x", np.array([0, 6], "m8[h]"))})
    assert data.bred.rescale(1).offset.variable.identical(data.offset.variable)


@pytest.mark.parametrize("name", ["time", "lead", "step"])
def test_a_map_with_the_name_of_a_clock_is_state(name):
    field = xr.DataArray(SECONDS, dims=("member", "x"), name=name, attrs={"units": "days"})
    assert_allclose(field.bred.norm(), [5, 10])
    assert_allclose(xr.Dataset({name: field, "h": field}).bred.norm() ** 2, [50, 200])
