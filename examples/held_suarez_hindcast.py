"""Compare ensemble schemes on the Held-Suarez atmosphere, around the analyses of an LETKF.

pip install ".[gcm]"
python examples/held_suarez_hindcast.py OUT_FOLDER

Every stage is kept in OUT_FOLDER, so the same command resumes a run that was stopped.
"""

import sys
from functools import partial
from pathlib import Path

import xarray as xr
from held_suarez import ENERGY, MODEL, spun_up

import xbred
from xbred.experiment import Scheme

xr.set_options(keep_attrs=True)  # The energy norm finds its variables by their attributes.

MEMBERS = 20
LEGS, LEG = 7, "12D"  # The filter runs in legs, each of which is saved.
# Every second point of every third meridian is observed, at all levels and twice a day.
NETWORK = {"lon": slice(None, None, 3), "lat": slice(None, None, 2)}
ERRORS = {"u": 1.0, "v": 1.0, "t": 1.0, "ps": 100.0}
SPINUP_DAYS = 20  # The filter and the breeding settle in the same first days.

WHITE = {"perturb": "spbv", "fast": ["u", "v", "t", "ps"]}
SCHEMES = {
    "orthogonal": Scheme(how="orthogonal"),
    "BV": Scheme(),
    "filtered SPBV": Scheme(perturb="spbv", correlation=2000, shared=True, balance="12h"),
    "white SPBV": Scheme(**WHITE),
    "random": Scheme(source="random"),
    # Within days the model damps these two to a third and a quarter, so they also start larger.
    "white SPBV x 3": Scheme(**WHITE, delta_factor=3),
    "random x 4": Scheme(source="random", delta_factor=4),
}


def kept(path, compute):
    """The Dataset in a file, which is computed and written first if the file is missing."""
    if not path.exists():
        compute().to_netcdf(path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return xr.load_dataset(path)


def first_ensemble(state):
    """Members around a first guess. Its error and their spread are a tenth of the weather's."""
    weather = state.bred.integrate(MODEL, f"{2 * MEMBERS}D", every="2D")
    departures = 0.1 * (weather - weather.mean("time")).drop_vars("time").rename(time="member")
    guess = state + departures.isel(member=-1)
    return guess + departures.isel(member=slice(MEMBERS)).assign_coords(member=range(MEMBERS))


def filter_leg(ensemble, truth, seed, path):
    """Assimilate observations of the truth, write the means, and return the last ensemble."""
    observations = truth.isel(time=slice(1, None), **NETWORK).bred.add_noise(ERRORS, rng=seed)
    analysis = ensemble.bred.assimilate(
        MODEL, observations, ERRORS, inflation=1.1, localization=xbred.GaspariCohn(2000)
    )
    analysis.mean.to_netcdf(path)
    return analysis.ensemble


def analyses_and_truth(out):
    """The means of the filter's analyses, and the run that it observed."""
    state = kept(out / "spun_up.nc", spun_up)
    ensemble = kept(out / "ensemble_0.nc", partial(first_ensemble, state))
    analyses, truths = [], []
    for leg in range(1, LEGS + 1):
        truth = kept(
            out / f"truth_{leg}.nc", partial(state.bred.integrate, MODEL, LEG, every="12h")
        )
        path = out / f"analyses_{leg}.nc"
        ensemble = kept(out / f"ensemble_{leg}.nc", partial(filter_leg, ensemble, truth, leg, path))
        state = truth.isel(time=-1)
        analyses.append(xr.load_dataset(path))
        truths.append(truth.isel(time=slice(1, None)))
    return xr.concat(analyses, "time"), xr.concat(truths, "time")


def hindcast(out):
    """The scores of all schemes, at the size of the analysis error."""
    analyses, truth = analyses_and_truth(out)
    error = (analyses - truth).isel(time=slice(2 * SPINUP_DAYS, None)).bred.norm(ENERGY)
    delta = round(float(error.mean()), 3)
    print(f"Analysis error: {delta} m/s, from {error.min():.3f} to {error.max():.3f}")

    def true_crps(forecast, analyses, **options):
        """Errors grow slowly here, so the analyses flatter a forecast even after days."""
        return forecast.bred.crps(truth, **options)

    return xbred.experiment.hindcast(
        MODEL,
        analyses,
        schemes=SCHEMES,
        delta=[delta],
        lead=["1D", "4D"],
        interval="3D",
        spinup=f"{SPINUP_DAYS}D",
        vectors=4,
        norm=ENERGY,
        scores=[true_crps],
        piece=10,
        folder=out / "hindcast",
    ).squeeze("delta")


def print_differences(each, versus):
    """Print by how many per cent each scheme's score exceeds that of ``versus``."""
    shares = 100 * (each / each.sel(scheme=versus).mean("forecast")).mean("variable")
    # Consecutive forecasts share their weather, so the blocks are long: 15 days of starts.
    compared = shares.rename("score").bred.compare(dim="forecast", block=5).sel(versus=versus)
    table = compared.score_difference_interval.to_series().unstack("bound")
    table.insert(0, "difference", compared.score_difference.to_series())
    print(f"\n{each.name} above {versus}, in %\n{table.astype(float).round(1)}")


def main(out):
    out.mkdir(parents=True, exist_ok=True)
    scores = hindcast(out)
    print(f"\nSpread over error\n{scores.ratio.mean('variable').to_pandas().round(2)}")
    for versus in ("orthogonal", "filtered SPBV"):
        for each in (scores.each_crps, scores.each_true_crps):
            print_differences(each, versus)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "held-suarez-hindcast"))
