"""Rules that hold for every verb."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import xbred
from tests.product.verbs import LAZY, VERBS
from tests.samples import assert_close, assert_round_trip, globe

DIMS = ["time", "member", "lat", "lon"]
every_verb = pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)


def inputs(land=False):
    return globe(step=30, land=land, time=3, member=4), globe(1, step=30, land=land, time=3)


def test_the_table_has_every_verb():
    methods = {name for name in dir(xr.Dataset().bred) if not name.startswith("_")}
    elsewhere = {"plot", "kaplan_yorke", "singular_vectors", "compare"}  # they take other inputs
    elsewhere |= {"match", "to_restarts"}  # they give a pair, and files
    assert methods - {name.partition("-")[0] for name in VERBS} == elsewhere


@every_verb
@settings(max_examples=6, phases=[Phase.generate])
@given(
    orders=st.tuples(st.permutations(DIMS), st.permutations(DIMS)),
    reversals=st.tuples(*[st.sets(st.sampled_from(DIMS))] * 2),
    member=st.sampled_from(["member", "number", "Ens"]),
    single=st.booleans(),
    land=st.booleans(),
    extra=st.booleans(),
    chunks=st.dictionaries(st.sampled_from(DIMS), st.integers(2, 5), max_size=2),
)
def test_the_same_data_in_another_form(
    verb, orders, reversals, member, single, land, extra, chunks
):
    plain = [data.astype(np.float32).astype(float) for data in inputs(land)]
    disguised = []
    for data, order, reversal in zip(plain, orders, reversals, strict=True):
        own = {dim: size for dim, size in chunks.items() if dim in data.dims}
        data = data[["v", "u"]].transpose(*order, missing_dims="ignore")
        data = data.isel(dict.fromkeys(reversal, slice(None, None, -1)), missing_dims="ignore")
        data = data.astype(np.float32) if single else data
        data = data.expand_dims(height=[2.0], axis=1) if extra else data
        data = data.chunk(own) if own else data
        disguised.append(data.rename(member=member) if "member" in data.dims else data)
    actual, expected = verb(*disguised), verb(*plain)
    if single:
        arrays = actual.values() if isinstance(actual, xr.Dataset) else [actual]
        assert not any(array.dtype == np.float64 for array in arrays)
    actual = actual.squeeze("height") if "height" in actual.dims else actual
    actual = actual.rename({member: "member"}) if member in actual.dims else actual
    assert_close(
        actual.sel({dim: expected[dim] for dim in expected.dims}),
        expected,
        1e-3 if single else 1e-8,
    )


@pytest.mark.parametrize("verb", LAZY.values(), ids=LAZY)
@pytest.mark.parametrize("chunks", [{"time": 1}, {"member": 3, "lat": 4, "lon": 5}])
def test_chunks_stay_lazy_and_give_the_eager_result(verb, chunks, no_compute):
    ensemble, truth = inputs(land=True)
    with no_compute():
        lazy = verb(ensemble.chunk(chunks), truth.chunk(lat=2))
    assert any(variable.chunks is not None for variable in xr.merge([lazy]).values())
    assert_close(lazy.compute(), verb(ensemble, truth), 1e-13)


@every_verb
def test_inputs_and_the_global_seed_stay_and_results_are_labelled_and_read_back(verb, tmp_path):
    given, state = inputs(land=True), np.random.get_state()[1].copy()  # noqa: NPY002
    result = verb(*given)
    for data, original in zip(given, inputs(land=True), strict=True):
        xr.testing.assert_identical(data, original)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    xr.testing.assert_identical(verb(*given), result)
    assert "xbred" in result.attrs["history"]
    assert all({"long_name", "units"} <= set(array.attrs) for array in xr.merge([result]).values())
    for engine in ("netcdf4", "h5netcdf"):
        assert_round_trip(result, tmp_path / f"{engine}.nc", engine)
    with warnings.catch_warnings(action="ignore"):  # zarr remarks on its own format
        result.to_zarr(tmp_path / "store")
        stored = (xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray)(
            tmp_path / "store", engine="zarr"
        )
    xr.testing.assert_equal(stored, result)


@every_verb
@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize("size", [0, 1])
def test_a_tiny_dimension_gives_numbers_or_a_clear_error(verb, dim, size):
    ensemble, truth = (data.isel({dim: slice(size)}, missing_dims="ignore") for data in inputs())
    if dim == "time" and not size:
        ensemble = inputs()[0]  # some calls select a time from it
    try:
        with warnings.catch_warnings(action="ignore", category=xbred.XbredWarning):
            result = verb(ensemble, truth)
    except (ValueError, TypeError) as error:
        info = pytest.ExceptionInfo.from_exception(error)
    else:
        assert all(np.isfinite(array).any() for array in xr.merge([result]).values())
        return
    # Our own errors are raised by our own code, on purpose.
    assert info.traceback[-1].frame.f_globals["__name__"].startswith("xbred."), info.getrepr()
    assert "raise" in str(info.traceback[-1].statement), info.getrepr()
