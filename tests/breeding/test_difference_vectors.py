"""A cold start from the differences of a model's states."""

import numpy as np
import pytest
import xarray as xr

import xbred


def states(count, dtype=np.float64):
    """Large values with small changes, a constant row, and a column that is stored twice."""
    values = 300 + np.random.default_rng(0).normal(size=(count, 12, 17)) * 0.01
    values[:, 0] = 300
    values[..., -1] = values[..., 0]
    return xr.DataArray(
        values.astype(dtype),
        {
            "time": np.datetime64("2000-01-01", "ns") + np.arange(count) * np.timedelta64(6, "h"),
            "lat": np.linspace(-55, 55, 12),
            "lon": np.linspace(0, 360, 17),
        },
        name="t",
    )


def rows(array):
    return array.values.reshape(len(array), -1).astype(float)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vectors_stay_in_the_span_and_keep_zeros_and_copies(dtype):
    run = states(4, dtype)
    vectors = run.bred.difference_vectors(0.5, 7, rng=0)
    assert vectors.dims == ("member", "lat", "lon")
    assert vectors.dtype == dtype
    assert "time" not in vectors.coords
    differences, tolerance = np.diff(rows(run), axis=0), 10 * np.finfo(dtype).eps
    fit = np.linalg.lstsq(differences.T, rows(vectors).T)[0].T @ differences
    np.testing.assert_allclose(fit, rows(vectors), atol=tolerance)
    np.testing.assert_allclose(np.linalg.norm(rows(vectors), axis=1), 0.5, rtol=tolerance)
    assert not vectors[:, 0].any()
    np.testing.assert_array_equal(vectors[..., 0], vectors[..., -1])


@pytest.mark.parametrize("rng", [3, xbred.LabelSeed(3)])
@pytest.mark.parametrize("count", [2, 4])
def test_order_chunks_and_further_members_change_nothing(rng, count):
    run = states(count)
    expected = run.bred.difference_vectors(1, 3, rng=rng)
    lazy = run[::-1].chunk(time=1, lat=5).bred.difference_vectors(1, 5, rng=rng)
    assert lazy.chunks
    xr.testing.assert_allclose(lazy[:3].compute(), expected, rtol=1e-12)


def test_vectors_start_breeding_and_an_ensemble():
    run = states(4)
    vectors = run.bred.difference_vectors(0.1, rng=0)
    assert vectors.sizes["member"] == 3
    assert vectors.bred.ensemble(run[-1]).sizes["member"] == 6
    model = xbred.models.from_step(lambda values, start, duration: values)
    bred = run.bred.breed(model, 0.1, start=vectors, progress=False)
    np.testing.assert_allclose(bred.transpose(*vectors.dims), vectors, atol=1e-10)


def test_two_states_give_their_difference_and_further_directions():
    run = states(2)
    vectors, (difference,) = run.bred.difference_vectors(1, 4, rng=0), np.diff(rows(run), axis=0)
    assert abs(rows(vectors)[0] @ difference) == pytest.approx(np.linalg.norm(difference))
    assert np.linalg.svd(rows(vectors), compute_uv=False).min() > 0.3
    assert not vectors[:, 0].any()
    with pytest.raises(ValueError, match="would be parallel"):
        run.drop_vars(["lat", "lon"]).bred.difference_vectors(1, 2)


def test_land_and_layers_are_those_of_the_last_state():
    run = states(3).rename(lon="z").drop_vars("z")
    run[0, 3, 3] = run[-1, 5, 5] = np.nan
    thickness = np.random.default_rng(1).uniform(1, 9, (3, 17))
    run = run.assign_coords(dz=(("time", "z"), thickness, {"standard_name": "cell_thickness"}))
    vectors = run.bred.difference_vectors(1, norm=xbred.Norm("rms", weights="layer"), rng=0)
    np.testing.assert_array_equal(vectors[0].isnull(), run[-1].isnull())
    squares = np.nansum(vectors.values**2 * thickness[-1], axis=(1, 2))
    np.testing.assert_allclose(squares, (run[-1].notnull().values * thickness[-1]).sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: run[0], "at least two states"),
        (lambda run: run[:1], "at least two states"),
        (lambda run: 0 * run, "states are equal"),
        (lambda run: 0 * run[:2], "states are equal"),
        (lambda run: run.expand_dims(member=2), "already has members"),
        (
            lambda run: run.rename(lat="j").assign_coords(
                latitude=run[:, :, 0].rename(lat="j").variable
            ),
            "one grid",
        ),
    ],
)
def test_unusable_states_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        change(states(3)).bred.difference_vectors(1, 2)
