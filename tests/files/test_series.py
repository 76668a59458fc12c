"""`open_states` never passes off what the first file holds as that of another."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xbred
from tests.conventions import families
from tests.samples import globe

HOUR = np.timedelta64(3600 * 10**9, "ns")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def state(*hours, seed=0):
    times = np.datetime64("2020-01-01", "ns") + np.array(hours) * HOUR
    return globe(seed, step=45, time=len(hours)).assign_coords(time=times)


def opened(*files, **options):
    for number, data in enumerate(files):
        data.to_netcdf(f"{number}.nc")
    # After an error, another thread would still be reading while the next test writes its files.
    return xbred.open_states("*.nc", **options).compute(scheduler="synchronous")


@pytest.mark.parametrize("hours", [(0, 6), (6, 0)])
def test_a_file_without_the_levels_of_another_is_refused(hours):
    with pytest.raises(ValueError, match="level"):
        opened(state(hours[0]).expand_dims(level=[1, 2]), state(hours[1]))


def test_members_within_files_are_matched_by_their_labels():
    pair = xr.concat([state(6, seed=1), state(6, seed=2)], "number").assign_coords(number=[1, 0])
    states = opened(state(0).expand_dims(number=[0, 1]), pair)
    assert_array_equal(states.u.sel(number=0)[1], pair.u.sel(number=0)[0])


@pytest.mark.parametrize("label", ["assign_coords", "expand_dims"])
def test_a_file_may_say_which_member_it_is(label):
    files = [state(0, seed=n).assign_coords(number=n) for n in (3, 7)]
    states = opened(*(f.expand_dims("number") if label == "expand_dims" else f for f in files))
    assert "number" not in states.coords
    assert_array_equal(states.u.isel(member=1), files[1].u)


def test_levels_of_one_time_are_no_members():
    with pytest.raises(ValueError, match="differ in 'level'"):
        opened(state(0).assign_coords(level=500), state(0).assign_coords(level=850))


def test_a_label_that_changes_lies_along_time():
    first = state(0, 6).assign_coords(iteration=("time", [0, 36]), height=2.0)
    states = opened(first, state(12).assign_coords(iteration=72, height=2.0))
    assert states.iteration.values.tolist() == [0, 36, 72]
    assert states.height.dims == ()


def test_each_time_has_its_own_layers():
    files = [state(hour).expand_dims(z=[1, 2], axis=1) for hour in (0, 6)]
    for data, depth in zip(files, (1.0, 3.0), strict=True):
        attrs = {"standard_name": "cell_thickness", "units": "m"}
        data["dz"] = data.u.dims, np.full(data.u.shape, depth), attrs
    assert opened(*files).dz.max(["z", "lat", "lon"]).values.tolist() == [1, 3]


def test_a_nest_may_move_within_a_file():
    records = [families.wrf(0, hour).data for hour in (0, 6)]
    records[1]["XLONG"] = records[1].XLONG.copy(data=records[1].XLONG.values + 1)
    moving = xr.concat(records, "Time", data_vars="minimal")
    assert_array_equal(opened(moving).XLONG, moving.XLONG)


def test_forecasts_keep_their_starts_and_leads():
    forecasts = state(0, 24).rename(time="init").expand_dims(lead=np.array([0, 6]) * HOUR)
    xr.testing.assert_equal(opened(forecasts), forecasts)


@pytest.mark.parametrize("hours", [(12, 6), (12,)])
def test_records_that_were_written_over_are_noticed(hours):
    state(0, 6).to_netcdf("a.nc")
    states = xbred.open_states("a.nc")
    state(*hours).to_netcdf("a.nc")
    with pytest.raises(ValueError, match="has changed"):
        states.compute()


def test_no_file_is_rounded_to_the_precision_of_the_first():
    later = state(6).astype("f8") / 3
    assert_array_equal(opened(state(0).astype("f4"), later).u[1], later.u[0])


def test_a_restart_with_a_bare_clock_takes_only_its_own_time():
    files = [state(0).isel(time=0, drop=True).assign(Time=time) for time in (0.0, 6.0)]
    later = opened(*files)
    assert later.isel(time=1).bred.to_restarts("right", "1.nc") == [Path("right/member_000.nc")]
    with pytest.raises(ValueError, match="has no Time 6"):
        later.isel(time=1).bred.to_restarts("wrong", "0.nc")


@pytest.mark.parametrize(("units", "times"), [("hours", [5, 6]), ("seconds", [0.1, 1.0])])
def test_a_clock_without_an_epoch_keeps_its_unit(units, times, tmp_path):
    for number, time in enumerate(times):
        labels = {"time": ("time", [time], {"units": units})}
        xr.Dataset({"u": (("time", "x"), [[1.0, number]])}, labels).to_netcdf(
            tmp_path / f"{number}.nc"
        )
    states = xbred.open_states(tmp_path / "*.nc").compute()
    assert (states.time.values.tolist(), states.time.attrs["units"]) == (times, units)
    (path,) = (states + 1).bred.to_restarts(tmp_path / "out", tmp_path / "1.nc")
    assert xr.load_dataset(path, decode_timedelta=False).u.values.tolist() == [[2, 2]]
