"""``xbred cycle``."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._breeding.fast import ScaleSeparation
from .._breeding.regional import Regional
from .._breeding.rescaling import cycle, random_vectors, rescale, warn_if_lost
from .._breeding.schemes import SCHEMES, How
from .._breeding.spbv import spbv
from .._files.inputs import AnalysisFile
from .._files.outputs import VECTORS, cycle_folder, write_cycle
from .._files.reading import read_netcdf
from .._files.record import Outputs
from .._forecasting.ensemble import ensemble
from .._grid.grid import Grid
from .._grid.weights import WEIGHT_NAMES
from .._labels.variables import state_names
from .._norms.gauge import Gauge
from .._norms.norm import Norm
from .._state.land import ashore
from .._state.seeds import generator

_NORMS = ("euclidean", "rms", "geometric", "dry-energy", "moist-energy")


def _named_number(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=NUMBER") from None


def _named_limits(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.partition("=")
    try:
        low, high = (float(limit) if limit else None for limit in limits.split(":"))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=LOW:HIGH") from None
    return name, (low, high)


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred cycle``."""
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add = parser.add_argument_group("files").add_argument
    add("--analysis", type=Path, required=True, metavar="FILE", help="the new analysis")
    add("--control", type=Path, metavar="FILE", help="the control forecast, valid at the same time")
    add(
        "--forecasts",
        type=Path,
        metavar="FILE",
        help="the perturbed forecasts: one file, or one a member",
        **many,
    )
    add("--cold-start", type=int, metavar="N", help="make N random vectors; needs no forecasts")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="gets member_000.nc ... and vectors.nc",
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace a finished cycle there, and any files of the names that it writes",
    )
    add(
        "--variables",
        metavar="NAME",
        help="what to perturb (default: all that have the time dimension)",
        **many,
    )
    add("--member-dim", metavar="NAME", help="the forecasts' member dimension, if it is not found")
    add = parser.add_argument_group("size").add_argument
    add("--delta", type=float, required=True, help="size of the vectors")
    add("--norm", choices=_NORMS, default="euclidean", help="default: %(default)s")
    add("--weights", choices=WEIGHT_NAMES, help="weights of the norm")
    add("--scale", type=_named_number, metavar="NAME=NUMBER", help="divides each variable", **many)
    add(
        "--region",
        type=_named_limits,
        metavar="NAME=LOW:HIGH",
        help="where the size is measured",
        **many,
    )
    add("--how", choices=SCHEMES, help="the rescaling scheme (default: each)")
    add(
        "--error-map",
        type=Path,
        metavar="FILE",
        help="rescale regionally, up to delta times this map",
    )
    add("--smoothing", type=float, metavar="KM", help="length over which its amplitude is smoothed")
    add(
        "--noise",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="random perturbation at every cycle",
    )
    add("--seed", type=int, metavar="N", help="of all random numbers")
    add(
        "--bounds",
        type=_named_limits,
        metavar="NAME=LOW:HIGH",
        help="clip the states, as in q=0:",
        **many,
    )
    add = parser.add_argument_group(
        "a forecast ensemble as well, in ensemble_000.nc ..."
    ).add_argument
    add("--pairs", action="store_true", help="add and subtract each vector")
    add("--spbv", type=float, metavar="SIGMA", help="from SPBVs, which go to spbv.nc")
    add("--fast", metavar="NAME", help="their fast variables", **many)
    add("--fast-length", type=float, metavar="KM", help="their fast part is the scales below this")
    add("--correlation", type=float, metavar="KM", help="correlation length of their noise")
    parser.set_defaults(run=_run)


def _check(options: Namespace) -> None:
    warm = [options.control, options.forecasts]
    if not (all(warm) if options.cold_start is None else not any(warm)):
        raise ValueError("Give --control and --forecasts, or else --cold-start.")
    if (options.error_map is None) != (options.smoothing is None) or (
        options.error_map and options.how
    ):
        raise ValueError("--error-map and --smoothing go together, and in place of --how.")
    if options.spbv is None and (options.fast or options.fast_length or options.correlation):
        raise ValueError("--fast, --fast-length and --correlation go with --spbv.")
    if options.norm.endswith("energy") and (options.weights or options.scale):
        raise ValueError("An energy norm has its own weights and scales; leave those flags out.")


def _norm(options: Namespace) -> Norm:
    region = options.region and dict(options.region)
    if options.norm.endswith("energy"):
        return Norm.total_energy(moist=options.norm == "moist-energy", region=region)
    return Norm(
        options.norm,
        weights=options.weights,
        scale=options.scale and dict(options.scale),
        region=region,
    )


def _how(options: Namespace) -> How:
    if options.error_map is None:
        return options.how or "each"
    data = read_netcdf(options.error_map).squeeze(drop=True)
    if len(names := state_names(data)) > 1:
        raise ValueError(f"{options.error_map} must hold one map, and has {', '.join(names)}.")
    return Regional(data[names[0]], length=options.smoothing)


def _report_clipping(prefix: str, states: xr.Dataset, names: list[str]) -> None:
    for name in names:
        share, most = states[f"{name}_clipped_share"].mean(), states[f"{name}_clipped_max"].max()
        print(
            f"Clipped {float(share):.2%} of {name} in {prefix}_*.nc, by at most {float(most):.3g}."
        )


def _run(options: Namespace) -> None:
    _check(options)
    analysis = AnalysisFile.read(options.analysis, options.variables)
    with cycle_folder(options.out, _inputs(options), options.overwrite) as outputs:
        _breed(options, analysis, outputs)


def _inputs(options: Namespace) -> list[Path]:
    paths = [options.analysis, options.control, options.error_map, *(options.forecasts or ())]
    return [path for path in paths if path]


def _breed(options: Namespace, analysis: AnalysisFile, outputs: Outputs) -> None:
    norm, how, rng = _norm(options), _how(options), generator(options.seed)
    state, layout = analysis.state, analysis.layout
    if options.cold_start is None:
        forecasts = analysis.members(options.forecasts, options.member_dim)
        control = analysis.control(options.control)
        bred = cycle(
            forecasts, control, options.delta, norm=norm, how=how, noise=options.noise, rng=rng
        )
    else:
        bred = random_vectors(state, options.delta, options.cold_start, norm=norm, rng=rng)
        bred = rescale(bred, options.delta, norm=norm, how=how)
    sea, values = ashore(
        layout, layout.stack(state).values[(0,) * len(layout.batch)], "The analysis"
    )
    warn_if_lost(Gauge(norm, Grid.of(layout)).on(sea), np.asarray(values), options.delta)

    bounds, vectors = dict(options.bounds or ()), {VECTORS: bred}
    states = {"member": ensemble(bred, state, center=None, bounds=bounds)}
    if options.spbv is not None:
        fast = (
            options.fast
            if options.fast_length is None
            else ScaleSeparation(options.fast_length, variables=options.fast)
        )
        bred = vectors["spbv.nc"] = spbv(
            bred, options.spbv, fast=fast, correlation=options.correlation, norm=norm, rng=rng
        )
    if options.pairs or options.spbv is not None:
        states["ensemble"] = ensemble(
            bred, state, center="pairs" if options.pairs else None, bounds=bounds
        )
    write_cycle(outputs, _inputs(options), analysis, states, vectors)
    for prefix, members in states.items():
        _report_clipping(prefix, members, list(bounds))
    written = [f"{members.sizes['member']} {prefix}_*.nc" for prefix, members in states.items()]
    print(f"Perturbed {', '.join(layout.names)}.")
    print(f"Wrote {', '.join([*written, *vectors])} to {options.out}.")
