import shutil
from contextlib import contextmanager
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

import xbred

settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def large_tmp_path(tmp_path):
    """``tmp_path`` for a test that writes gigabytes. It is removed even if the test fails."""
    yield tmp_path
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="session")
def real_files():
    if not DATA.is_dir():
        pytest.skip("the ERA5, RMM1 and NEMO files are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def era5(real_files):
    return xr.load_dataset(real_files / "era5-levels-members.nc")


@pytest.fixture(scope="session")
def model():
    return xbred.models.TwoScaleLorenz96(K=5, J=4)


@pytest.fixture(scope="session")
def run(model):
    return model.initial_state(rng=0, spinup=5).bred.integrate(model, 0.5, every=0.005)


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*_, **__):
        raise AssertionError("dask was made to compute")

    @contextmanager
    def context():
        with dask.config.set(scheduler=refuse):
            yield

    return context
