"""Seeds keep their draws, and results their values."""

from pathlib import Path

import pytest
import xarray as xr

from tests.product.seeded import result_of

STORED = xr.load_datatree(Path(__file__).parent / "stored/format-1/seeded.nc")


@pytest.mark.parametrize("name", STORED.children)
def test_a_seeded_call_gives_what_the_release_gave(name):
    stored, result = STORED[name].to_dataset(), result_of(name)
    xr.testing.assert_allclose(result, stored, rtol=1e-8, atol=1e-8)
    for key, variable in stored.variables.items():
        assert variable.attrs.items() <= result[key].attrs.items()
