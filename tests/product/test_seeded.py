"""Seeds keep their draws, and results their values."""

from pathlib import Path

import pytest
import xarray as xr

from tests.product.seeded import assert_as_released, result_of

STORED = xr.load_datatree(Path(__file__).parent / "stored/format-1/seeded.nc")


@pytest.mark.parametrize("name", STORED.children)
def test_a_seeded_call_gives_what_the_release_gave(name):
    assert_as_released(result_of(name), STORED[name].to_dataset())
