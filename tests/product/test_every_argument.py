"""Each kind of awkward input, in every data argument of every verb."""

import inspect

import numpy as np
import pytest
import xarray as xr

import xbred
from tests.product.verbs import MODEL, axes
from tests.samples import assert_close, globe

ENSEMBLE, TRUTH = (
    globe(n, step=45, land=True, time=2, **m) for n, m in ((0, {"member": 3}), (1, {}))
)
MAP = (abs(globe(2, step=45, land=True)) + 0.5).map(lambda v: v.assign_attrs(units="m s-1"))
WEIGHTS, FIRST = MAP.u.fillna(0).drop_attrs(deep=False), ENSEMBLE.isel(time=0)
SCORED = {"forecast": ENSEMBLE, "truth": TRUTH}
SEEDED = {"rng": 0}
# In `balance` a model runs in the control's units, and only a linear one is the same in all.
LINEAR = xbred.models.from_step(lambda states, *_: states.assign(u=states.u + states.v), dt=1)

# For each verb, its data arguments and then its other ones.
CALLS = {
    "standardize": ({"data": TRUTH}, {}),
    "add_noise": ({"data": ENSEMBLE, "std": MAP}, SEEDED),
    "integrate": ({"state": FIRST}, {"model": MODEL, "duration": 1}),
    "forecast": ({"ensemble": ENSEMBLE}, {"model": MODEL, "lead": [1]}),
    "ensemble": ({"vectors": ENSEMBLE, "control": TRUTH}, {}),
    "balance": ({"vectors": ENSEMBLE, "control": TRUTH}, {"model": LINEAR, "span": 2}),
    "etkf": ({"ensemble": ENSEMBLE, "obs": TRUTH, "error_std": MAP}, {}),
    "assimilate": ({"ensemble": FIRST, "obs": TRUTH, "error_std": MAP}, {"model": MODEL}),
    "breed": ({"trajectory": TRUTH, "start": FIRST, "delta": MAP}, {"model": MODEL}),
    "cycle": ({"forecasts": ENSEMBLE, "control": TRUTH, "delta": MAP}, {}),
    "rescale": ({"vectors": ENSEMBLE, "delta": MAP}, {}),
    "rescale-regional": ({"vectors": ENSEMBLE, "how.error": MAP.u}, {"delta": 1}),
    "random_vectors": ({"states": TRUTH, "delta": MAP}, {"members": 2} | SEEDED),
    "difference_vectors": ({"states": TRUTH, "delta": MAP}, {"members": 2} | SEEDED),
    "spbv": ({"vectors": ENSEMBLE}, {"fast": "v"} | SEEDED),
    "rdbv": ({"vectors": ENSEMBLE, "library": ENSEMBLE.roll(member=1)}, {"fast": "v"} | SEEDED),
    "norm": ({"vectors": ENSEMBLE, "norm.scale": MAP, "norm.weights": WEIGHTS}, {}),
    "dimension": ({"vectors": ENSEMBLE}, {}),
    "local_dimension": ({"vectors": ENSEMBLE}, {"radius": 6000}),
    "lyapunov": ({"trajectory": TRUTH}, {"model": MODEL, "vectors": 2, "spinup": 0}),
    "project": ({"vectors": ENSEMBLE, "lyapunov_vectors": axes(TRUTH)}, {}),
    "mvl": ({"vectors": ENSEMBLE}, {}),
    "growth_rate": ({"vectors": ENSEMBLE}, {}),
    "rmse": (SCORED | {"weights": WEIGHTS}, {}),
    "spread": ({"forecast": ENSEMBLE, "weights": WEIGHTS}, {}),
    "spread_error": (SCORED | {"weights": WEIGHTS}, {}),
    "crps": (SCORED | {"weights": WEIGHTS}, {}),
    "match": (SCORED, {}),
    "rank_histogram": (SCORED, {}),
    "energy_score": (SCORED | {"weights": WEIGHTS}, {}),
    "explained_error": (SCORED | {"weights": WEIGHTS}, {}),
    "variogram_score": (SCORED | {"weights": WEIGHTS}, {}),
    "brier": (SCORED | {"threshold": MAP, "weights": WEIGHTS}, {}),
    "reliability": (SCORED | {"threshold": MAP}, {}),
}
# Exponents have no grid, and the grid and mask of standardize are tried with each model family.
ELSEWHERE = {("kaplan_yorke", "exponents"), ("standardize", "grid"), ("standardize", "mask")}
ELSEWHERE |= {("to_restarts", "ensemble")}  # It needs files, and is tried with those.
# Singular vectors need a model with an adjoint, and compare takes scores.
ELSEWHERE |= {("singular_vectors", "state"), ("compare", "scores")}
DATA_TYPES = ("Dataset", "DataArray", "~Data")
NO_DATA = ("at", "lead", "sigma", "operator")
# An infinite scale ignores a value, and no value exceeds infinity.
MAY_BE_INFINITE = ("norm.scale", "threshold")


def test_the_table_has_every_data_argument_of_every_verb():
    listed = {(verb, name) for verb, (data, _) in CALLS.items() for name in data} | ELSEWHERE
    for verb in (name for name in dir(xr.Dataset().bred) if name[0] != "_" and name != "plot"):
        for name, parameter in inspect.signature(getattr(xbred, verb)).parameters.items():
            takes_data = any(word in str(parameter.annotation) for word in DATA_TYPES)
            assert not takes_data or name in NO_DATA or (verb, name) in listed, (verb, name)


def call(verb, **changes):
    data, others = CALLS[verb]
    arguments = data | others | changes
    if "how.error" in arguments:
        arguments["how"] = xbred.Regional(arguments.pop("how.error"), length=5000)
    if "norm.scale" in arguments:
        arguments["norm"] = xbred.Norm(
            scale=arguments.pop("norm.scale"), weights=arguments.pop("norm.weights")
        )
    result = getattr(xbred, verb.partition("-")[0])(**arguments)
    return result[1] if isinstance(result, tuple) else result


def each(change):
    def apply(data):
        if isinstance(data, xr.DataArray):
            return change(data)
        return data.assign({name: change(data[name]) for name in data.data_vars})

    return apply


def one_value(value):
    def change(array):
        values = array.values.copy()
        values[(0,) * values.ndim] = value
        return array.copy(data=values)

    return each(change)


def in_other_units(array):
    return (100 * array).assign_attrs(units="cm/s") if "units" in array.attrs else array


def quantified(array):
    pytest.importorskip("pint_xarray")
    units = "m/s" if "units" in array.attrs else "dimensionless"
    plain = dict.fromkeys(array.coords)
    return array.assign_attrs(units=units).pint.quantify(**plain)


HARMLESS = {
    "_FillValue": each(lambda a: a.fillna(-9999).assign_attrs(a.attrs, _FillValue=-9999.0)),
    "missing_value": each(lambda a: a.fillna(1e20).assign_attrs(a.attrs, missing_value=[1e20, -1])),
    "reversed": lambda data: data.isel(lat=slice(None, None, -1)).transpose("lon", ...),
    "big-endian": each(lambda a: a.copy(data=a.values.astype(">f8"))),
    "lazy": lambda data: data.chunk(lat=1),
    "quantified": each(quantified),
}
# These would change the result's own labels or units if the first argument had them.
HARMLESS_AFTER_THE_FIRST = {
    "packed": each(lambda a: ((a - 3) / 2).assign_attrs(a.attrs, scale_factor=2.0, add_offset=3.0)),
    "longitudes": lambda data: data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon"),
    "units": each(in_other_units),
}
REFUSED = {
    "infinite": (one_value(np.inf), "infinite|finite|positive"),
    "unwritten": (one_value(9.969209968386869e36), "default fill value"),
    "an array": (lambda data: np.ones((2, 2)), "must be"),
}
REFUSED_AFTER_THE_FIRST = {
    "another grid": (lambda data: data.assign_coords(lat=data.lat + 1), "'lat'"),
    "an extra dimension": (lambda data: data.expand_dims(height=[2, 10]), "'height'"),
}
ARGUMENTS = [(verb, name) for verb, (data, _) in CALLS.items() for name in data]
FURTHER = [(verb, name) for verb, (data, _) in CALLS.items() for name in list(data)[1:]]


def cases(kinds, arguments):
    return [pytest.param(*a, kinds[k], id=f"{a[0]}-{a[1]}-{k}") for a in arguments for k in kinds]


@pytest.mark.parametrize(
    ("verb", "name", "change"),
    cases(HARMLESS, ARGUMENTS) + cases(HARMLESS_AFTER_THE_FIRST, FURTHER),
)
def test_another_form_gives_the_same(verb, name, change):
    expected, actual = call(verb), call(verb, **{name: change(CALLS[verb][0][name])})
    if verb == "ensemble" and actual.u.attrs["units"] == "cm/s":  # it has the control's
        actual = actual / 100
    assert_close(actual.sel({dim: expected[dim] for dim in expected.dims}), expected, 1e-7)


@pytest.mark.parametrize(
    ("verb", "name", "fault"), cases(REFUSED, ARGUMENTS) + cases(REFUSED_AFTER_THE_FIRST, FURTHER)
)
def test_a_fault_is_refused(verb, name, fault):
    change, message = fault
    given = change(CALLS[verb][0][name])
    if name == "data" and isinstance(given, xr.Dataset):  # the value stays by itself
        assert not (abs(call(verb, data=given).u) < 1e30).values.flat[0]
    elif name in MAY_BE_INFINITE and change is REFUSED["infinite"][0]:
        assert_close(call(verb, **{name: given}), call(verb, **{name: given.clip(max=1e30)}))
    elif (name, message) == ("library", "'height'"):  # a library pools all that is no state
        assert call(verb, library=given).sizes == call(verb).sizes
    else:
        with pytest.raises((ValueError, TypeError), match=message):
            call(verb, **{name: given})
