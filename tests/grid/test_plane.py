"""The verbs that need distances, on a plane."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import assert_close, assert_round_trip, noise

NX, NY, STEP = 32, 24, 2.0  # kilometres


def plane(seed=0, units="km", periodic="xy", **batch):
    factor = 1000 if units == "m" else 1
    attrs = {"units": units} if units else {}
    axes = {n: (n, np.arange(k) * STEP * factor, attrs) for n, k in (("y", NY), ("x", NX))}
    data = noise(seed, axes, **batch, y=NY, x=NX).rename("h")
    lengths = {"x": NX * STEP, "y": NY * STEP}
    return data.bred.standardize(periodic={axis: lengths[axis] for axis in periodic})


def distances(x, y, periodic):
    """The distance from (x, y) to each grid point, the short way along ``periodic`` axes."""
    dx, dy = abs(np.arange(NX) * STEP - x), abs(np.arange(NY)[:, None] * STEP - y)
    dx = np.minimum(dx, NX * STEP - dx) if "x" in periodic else dx
    dy = np.minimum(dy, NY * STEP - dy) if "y" in periodic else dy
    return np.hypot(dx, dy)


def taper(r):
    """The function of Gaspari and Cohn, with the distance ``r`` in half-widths."""
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = (
        4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * np.maximum(r, 1))
    )
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


every_edge = pytest.mark.parametrize("periodic", ["", "x", "y", "xy"])


@every_edge
def test_localization_against_the_scalar_kalman_gain(periodic):
    prior = plane(periodic=periodic, member=6)
    at = {"x": xr.DataArray([2.0], dims="station"), "y": xr.DataArray([0.0], dims="station")}
    obs = xr.DataArray([3.0], at, "station", name="h")
    mean = prior.bred.etkf(obs, 0.5, localization=xbred.GaspariCohn(5)).mean("member")
    seen, weight = prior.values[:, 0, 1], taper(distances(2, 0, periodic) / 5)
    covariance = np.einsum("m,myx->yx", seen - seen.mean(), prior.values) / 5
    gain = weight * covariance / (weight * seen.var(ddof=1) + 0.25)
    assert_allclose(mean, prior.mean("member") + gain * (3 - seen.mean()), atol=1e-12)


@every_edge
def test_local_dimension_is_the_dimension_within_the_radius(periodic):
    vectors = plane(periodic=periodic, member=5)
    inside = xr.DataArray(distances(0, 2, periodic) <= 5, dims=("y", "x"))
    expected = vectors.where(inside).bred.dimension()
    assert_allclose(vectors.bred.local_dimension(5).sel(x=0, y=2), expected)


@pytest.mark.parametrize("periodic", ["", "xy"])
def test_correlated_noise_crosses_only_periodic_edges(periodic):
    ones = 0 * plane(periodic=periodic, member=400) + 1
    xi = ones.bred.spbv(1e-3, fast="h", correlation=4, rng=0).values - 1
    error = 4 / np.sqrt(400 * 4)  # each member has some four independent stretches along y

    def correlation(left, right):
        return np.corrcoef(xi[..., left].ravel(), xi[..., right].ravel())[0, 1]

    assert correlation(10, 12) == pytest.approx(np.exp(-0.5), abs=error)
    assert correlation(0, -2) == pytest.approx(np.exp(-0.5) * bool(periodic), abs=error)


@pytest.mark.parametrize("periodic", ["", "xy"])
def test_scale_separation_parts_two_waves(periodic):
    field = 0 * plane(periodic=periodic)
    long, short = np.sin(2 * np.pi * field.x / 64), np.sin(2 * np.pi * field.y / 6)
    slow, _ = xbred.ScaleSeparation(24).split(field + long + short)
    assert ((slow - long) ** 2).mean() ** 0.5 < 0.15


@pytest.mark.parametrize(("periodic", "capped"), [("", False), ("x", True)])
def test_regional_rescaling_feels_across_periodic_edges(periodic, capped):
    vectors = 0 * plane(periodic=periodic, member=1) + 0.1
    vectors[..., 0] = 50
    result = vectors.bred.rescale(1, how=xbred.Regional(1.0, length=3))
    assert bool((result[..., -1] < 0.05).all()) == capped
    assert_allclose(result[..., NX // 2], 0.1)


@pytest.mark.parametrize("units", ["m", None])
def test_lengths_are_kilometres_or_the_coordinates_own(units):
    def verbs(data):
        return (
            data.bred.local_dimension(5),
            data.bred.spbv(fast=xbred.ScaleSeparation(16), correlation=4, rng=0),
        )

    for actual, expected in zip(
        verbs(plane(units=units, member=3)), verbs(plane(member=3)), strict=True
    ):
        assert_allclose(actual, expected, atol=1e-9)


def test_a_period_in_metres_or_kilometres_survives_a_file(tmp_path):
    data = plane(units="m", periodic="", member=3)
    wrapped = data.bred.standardize(periodic={"x": 64_000})
    assert wrapped.x.attrs == plane(units="m", periodic="x").x.attrs
    assert "modulo" not in data.x.attrs
    assert_round_trip(wrapped, tmp_path / "plane.nc")


def test_other_names_an_offset_and_one_latitude():
    data = plane(member=3)
    other = data.rename(x="easting", y="northing").assign_coords(lat=52.0, lon=5.0)
    other = other.assign_coords(
        easting=("easting", data.x.values - 31, data.x.attrs | {"axis": "X"}),
        northing=other.northing.assign_attrs(standard_name="projection_y_coordinate"),
    )
    assert_allclose(other.bred.local_dimension(5), data.bred.local_dimension(5))


def test_areas_of_a_stretched_plane():
    data = noise(0, {"x": [0.0, 1, 3, 7], "y": [0.0, 2]}, y=2, x=4)
    expected = (data**2).weighted(xr.DataArray([1, 1.5, 3, 4], dims="x")).mean() ** 0.5
    assert_close(data.bred.norm(xbred.Norm("rms", weights="area")), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("y"), "needs a coordinate 'y'"),
        (lambda d: d.drop_vars("y").rename(y="j"), "what 'j'"),
        (lambda d: d.assign_coords(y=d.y.values), "Only one of 'x', 'y' has units"),
        (lambda d: d.bred.standardize(periodic={"x": 62}), "span plus one spacing"),
        (lambda d: d.bred.standardize(periodic={"z": 62}), "no x or y"),
    ],
)
def test_clear_errors(change, message):
    with pytest.raises(ValueError, match=message):
        change(plane(periodic="", member=3)).bred.local_dimension(5)
