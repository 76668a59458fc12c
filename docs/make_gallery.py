"""Draw the pictures of gallery.md into images/gallery."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xbred
from xbred._studies.figures import as_png

FOLDER = Path(__file__).parent / "images" / "gallery"


def save(name, axes):
    figure = np.ravel(axes)[0].figure
    (FOLDER / f"{name}.png").write_bytes(as_png(figure, dpi=72))
    plt.close(figure)


model, noise = xbred.models.TwoScaleLorenz96(), {"X": 0.281, "Y": 0.0326}
state, starts = model.initial_state(rng=0), np.arange(20, 60, 0.5)
truth = state.bred.integrate(model, 80, every=0.005)
obs = truth.sel(time=slice(0, 60)).bred.add_noise(noise, rng=1)
prior = state.bred.add_noise(noise, members=100, rng=2)
analysis = prior.bred.assimilate(model, obs, noise, inflation=1.1).mean

bv = analysis.bred.breed(model, [0.103, 0.35, 1.047, 3.3], 10, at=starts, rng=3)
vectors = xr.concat([bv, bv.bred.spbv(rng=4)], "scheme").assign_coords(scheme=["BV", "SPBV"])
small, leads = vectors.sel(delta=0.103), np.arange(41) * 0.05
forecast = small.bred.ensemble(analysis).bred.forecast(model, leads)
control = analysis.sel(time=starts).bred.forecast(model, leads)
late = forecast.sel(lead=1.5)
found = truth.bred.lyapunov(model, 100, 20, at=starts, covariant=True)
free = truth.bred.breed(model, np.geomspace(0.05, 10, 9), 5, at=starts, rng=5)

qg, times = xbred.models.TwoLayerQG(n=48), np.arange(2, 61, 2.0)
flow = qg.initial_state(rng=6).bred.integrate(qg, 60, every=2)
eddies = flow.bred.breed(qg, 0.3, 6, at=times, growth=True, rng=7)
latest = eddies.sel(time=60)
ahead = latest.bred.ensemble(flow).bred.forecast(qg, [10, 24]).drop_vars("delta", errors="ignore")

FOLDER.mkdir(parents=True, exist_ok=True)
stamps = latest.psi.sel(layer=1).isel(member=slice(3))
save("stamps", stamps.bred.plot.snapshot(col="member", over=flow.psi, cmap="PuOr"))
save("contour", ahead.psi.sel(layer=1).bred.plot.spaghetti(contour=2, col="lead"))
save("growth", eddies.bred.plot.growth())
save("snapshot", small.isel(time=0, member=0).bred.plot.snapshot())
save("hovmoeller", truth.sel(time=slice(0, 5)).bred.plot.hovmoeller())
save("spaghetti", forecast.isel(init=0, sector=0).bred.plot.spaghetti(truth))
save("score", vectors.bred.dimension().mean("time", keep_attrs=True).bred.plot.score())
save("spread_error", late.bred.spread_error(truth, bins=5).bred.plot.spread_error())
save("rank_histogram", late.bred.rank_histogram(truth).bred.plot.rank_histogram())
save("reliability", late.bred.reliability(truth, threshold=5).bred.plot.reliability())
save("spectrum", found.exponents.bred.plot.spectrum())
save("projection", free.bred.project(found.covariant).bred.plot.projection())
save("mvl", (forecast - control).bred.mvl().bred.plot.mvl())
