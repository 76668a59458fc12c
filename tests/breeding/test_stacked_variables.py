"""Variables that lie along a dimension, as ``to_dataarray`` leaves them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred

VALUES = np.random.default_rng(0).normal(size=(2, 3, 5))
APART = xr.Dataset({"t": (("member", "x"), VALUES[0]), "z": (("member", "x"), 1e3 * VALUES[1])})


@pytest.mark.parametrize("dim", ["variable", "channel"])
@pytest.mark.parametrize(
    "options",
    [
        {"delta": 2, "how": "variable"},
        {"delta": 2, "how": xbred.Separately("variable")},
        {"delta": {"z": 3, "t": 1}},
        {
            "delta": 1,
            "norm": xbred.Norm(scale={"z": 1e3, "t": xr.DataArray(np.arange(1.0, 6), dims="x")}),
        },
    ],
)
def test_they_are_rescaled_as_the_variables_of_a_dataset_are(dim, options):
    stacked = APART.to_dataarray(dim).bred.rescale(**options)
    assert_allclose(stacked, APART.bred.rescale(**options).to_dataarray(dim))


def test_what_does_not_take_them_says_so():
    stacked = APART.to_dataarray()
    with pytest.raises(ValueError, match=r"to_dataset\('variable'\)"):
        stacked.bred.spbv(fast="t")
    with pytest.raises(ValueError, match=r"to_dataset\('variable'\)"):
        stacked.bred.ensemble(stacked.isel(member=0), bounds={"t": (0, None)})
    with pytest.raises(ValueError, match="no entry for 'z' along 'variable'"):
        stacked.bred.norm(xbred.Norm(scale={"t": 1}))
    with pytest.warns(xbred.XbredWarning, match=r"Separately\('name'\)"):
        APART.to_dataarray("name").bred.rescale(1, how="variable")


def test_a_number_as_fast_is_pointed_to_a_scale_separation():
    with pytest.raises(ValueError, match=r"ScaleSeparation\(4000\)"):
        APART.bred.spbv(fast=4000)
