"""Weights, land and differences of restarts that the models wrote themselves."""

import numpy as np
import pytest
import xarray as xr

import xbred
from tests.conftest import DATA
from xbred import XbredWarning

RESTARTS = DATA / "restarts"
pytestmark = pytest.mark.skipif(not RESTARTS.is_dir(), reason="The restart files are not there.")


def stored(run, name):
    return xr.load_dataset(RESTARTS / run / f"{name}.nc", decode_times=False)


def standardized(run, name):
    grid = stored(run, "ocean_static") if run.startswith("mom6") else None
    return stored(run, name).bred.standardize(grid=grid)


def test_volume_weights_are_area_times_thickness_on_every_staggered_grid():
    raw, grid = stored("mom6_zstar", "control"), stored("mom6_zstar", "ocean_static")
    h = raw.h.values[0]
    across, along = (
        np.pad(h, pad, "edge") for pad in ([(0, 0), (0, 0), (1, 1)], [(0, 0), (1, 1), (0, 0)])
    )
    volumes = {
        "Temp": h * (grid.areacello * grid.wet).values,
        "u": (across[..., 1:] + across[..., :-1]) / 2 * (grid.areacello_cu * grid.wet_u).values,
        "v": (along[:, 1:] + along[:, :-1]) / 2 * (grid.areacello_cv * grid.wet_v).values,
    }
    scale = {"Temp": 10.0, "u": 0.01, "v": 0.01}
    squares = sum(((raw[n].values[0] / scale[n]) ** 2 * volumes[n]).sum() for n in scale)
    expected = np.sqrt(squares / sum(volume.sum() for volume in volumes.values()))
    norm = xbred.Norm("rms", weights="volume", scale=scale, variables=list(scale))
    np.testing.assert_allclose(
        standardized("mom6_zstar", "control").bred.norm(norm), expected, 1e-6
    )


def test_land_is_unknown_without_a_mask_unless_the_model_has_none():
    def land(data):
        return data.bred.standardize().attrs.get("standardize_land")

    assert land(stored("mom6_layered", "control")) is None
    assert "no mask was found" in " ".join(
        repr(stored("mom6_layered", "control")[["Temp", "Salt"]].bred.standardize().bred).split()
    )
    assert (
        land(stored("roms_ordinary", "control").drop_vars(["mask_rho", "mask_u", "mask_v"])) is None
    )
    assert "CPP_options" in land(stored("roms_perfect", "control"))


@pytest.mark.parametrize("run", ["mom6_zstar", "roms_ordinary", "wrf"])
def test_a_difference_tells_of_its_lost_layers_and_the_remedy_works(run):
    member, control = standardized(run, "forecast_0"), standardized(run, "control")
    norm = (
        xbred.Norm.total_energy() if run == "wrf" else xbred.Norm("rms", weights="volume", scale=1)
    )
    difference, remedy = member - control, r"assign_coords\(control.coords\)"
    complaint = (
        pytest.raises(ValueError, match=remedy)
        if run == "wrf"
        else pytest.warns(XbredWarning, match=remedy)
    )
    with complaint:
        difference.bred.norm(norm)
    vector = difference.assign_coords(control.coords).bred.rescale(0.1, norm=norm)
    spbv = vector.bred.spbv(correlation=1000, shared=True, norm=norm, rng=0)
    np.testing.assert_allclose(spbv.bred.norm(norm), 0.1, rtol=1e-5)
