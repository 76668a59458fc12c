"""Relaxation pulls towards the inflated spread, whether the inflation is fixed or adaptive."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import xbred
from tests.reference import filters
from tests.reference.models import flat
from tests.samples import ring
from xbred._tiles import chunks

SHARE, MEMBERS = 0.7, 8
PRIOR = ring(member=MEMBERS).assign_coords(sector=range(5), time=0.0)
OBS = xr.Dataset({"X": ("sector", [6.0, -2.0])}, {"sector": [0, 1]})


def adaptive_inflation(predicted, observed, precisions):
    """The minimum of the dual cost of the EnKF-N, in the space of the observations."""
    scale, count = np.sqrt(precisions / (MEMBERS - 1)), MEMBERS
    Y, d = (predicted - predicted.mean(0)) * scale, (observed - predicted.mean(0)) * scale
    kept = np.trace(np.linalg.inv(np.eye(count) + Y @ Y.T)) / count
    correction = (1 - count**-2) ** (kept / 2)
    base, weight = (count + 1) / count / correction, count / (count - 1) * correction

    def cost(rho):
        misfit = d @ np.linalg.solve(np.eye(d.size) + rho * Y.T @ Y, d)
        return misfit + base / rho + weight * np.log(rho)

    return minimize_scalar(cost, bounds=(0.5, 100), options={"xatol": 1e-10}).x


def expected(inflation, half_width):
    members, columns = flat(PRIOR, "member"), []
    # The four fast variables lie evenly over their sector.
    for column, position in enumerate([*range(5), *(np.arange(20) - 1.5) / 4]):
        apart = abs(position - OBS.sector.values)
        taper = filters.gaspari_cohn(np.minimum(apart, 5 - apart) / (half_width or np.inf))
        seen, prior = (members[:, :2], OBS.X.values, taper), members[:, column]
        rho = adaptive_inflation(*seen) if inflation == "adaptive" else inflation
        analysis = filters.etkf(prior[:, None], *seen, rho)[:, 0]
        spread = SHARE * rho**0.5 * prior.std() + (1 - SHARE) * analysis.std()
        columns.append(analysis.mean() + (analysis - analysis.mean()) * spread / analysis.std())
    return np.transpose(columns)


@pytest.mark.parametrize("path", ["etkf", "chunks", "assimilate"])
@pytest.mark.parametrize("half_width", [None, 0.8])
@pytest.mark.parametrize("inflation", [1.5, "adaptive"])
def test_the_analysis_is_that_of_numpy(inflation, half_width, path, monkeypatch):
    options = {
        "inflation": inflation,
        "relaxation": SHARE,
        "localization": xbred.GaspariCohn(half_width) if half_width else None,
    }
    if path == "assimilate":
        still = xbred.models.from_step(lambda states, start, duration: states, dt=1.0)
        analysis = PRIOR.bred.assimilate(still, OBS.expand_dims(time=[1.0]), 1, **options).ensemble
    elif path == "chunks":
        monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
        analysis = PRIOR.chunk(sector=2).bred.etkf(OBS, 1, **options)
    else:
        analysis = PRIOR.bred.etkf(OBS, 1, **options)
    assert_allclose(flat(analysis, "member"), expected(inflation, half_width), atol=1e-5)
