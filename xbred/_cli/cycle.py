"""``xbred cycle``."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._breeding.fast import ScaleSeparation
from .._breeding.random_vectors import random_vectors
from .._breeding.regional import Regional
from .._breeding.rescaling import cycle, rescale, warn_if_lost
from .._breeding.schemes import RESCALING_SCHEMES, How, needs_of
from .._breeding.spbv import spbv
from .._conventions.land import valid_range
from .._files import streaming
from .._files.inputs import AnalysisFile, Reading
from .._files.links import source_files
from .._files.outputs import VECTORS, stage_vectors, write_cycle
from .._files.reading import open_netcdf, read_netcdf
from .._files.record import Outputs, claim_outputs
from .._forecasting.ensemble import Bounds, Center, ensemble
from .._grid.description import Description
from .._grid.weights import WEIGHT_NAMES
from .._metadata.variables import state_names
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._older_releases.cycles import proven_cycle_files
from .._older_releases.history import looks_like_cycle_vectors
from .._randomness.seeds import Seed, generator
from . import reading, summary

_FIRST = "random.nc"  # a cold start's vectors before they are rescaled; never published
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
        help="what to perturb (default: the prognostic variables, or all with the time dimension)",
        **many,
    )
    add("--member-dim", metavar="NAME", help="the forecasts' member dimension, if it is not found")
    reading.define(parser)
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
    add("--how", choices=RESCALING_SCHEMES, help="the rescaling scheme (default: each)")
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
    """Refuse flags that do not go together."""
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
    """The rescaling scheme that the flags ask for."""
    if options.error_map is None:
        return options.how or "each"
    data = read_netcdf(options.error_map).squeeze(drop=True)
    if len(names := state_names(data)) > 1:
        raise ValueError(f"{options.error_map} must hold one map, and has {', '.join(names)}.")
    return Regional(data[names[0]], length=options.smoothing)


def _inputs(options: Namespace, analysis: AnalysisFile) -> list[Path]:
    """The files that the user named, and all that those point to."""
    inputs = [analysis.path, *analysis.sources]
    for path in filter(None, [options.control, *(options.forecasts or ())]):
        inputs += [path, *analysis.sources_of(path)]
    for path in filter(None, [options.error_map, *(options.grid or ())]):
        inputs += [path, *source_files(path)]
    return inputs


def _bounds(options: Namespace, analysis: AnalysisFile) -> Bounds:
    """The user's bounds, within the valid range beyond which readers would see a gap."""
    bounds = dict(options.bounds or ())
    for name in analysis.names:
        stored = analysis.stored.variables[name]
        least, most = valid_range(stored)
        if stored.encoding["dtype"].kind == "f" and (least, most) != (-np.inf, np.inf):
            low, high = bounds.get(name, (None, None))
            low = least if low is None else max(low, least)
            bounds[name] = low, most if high is None else min(high, most)
    return bounds


def _bred_vectors(
    options: Namespace, analysis: AnalysisFile, outputs: Outputs, norm: Norm, rng: Seed
) -> xr.Dataset:
    """The new vectors: from the forecasts, or from random numbers at a cold start."""
    how, delta = _how(options), options.delta
    # These schemes combine the members, so each slab must hold them all.
    mixes = needs_of(how).mixes_members
    if options.cold_start is None:
        forecasts = analysis.members(options.forecasts, options.member_dim, together=mixes)
        control = analysis.control(options.control)
        bred = cycle(forecasts, control, delta, norm=norm, how=how, noise=options.noise, rng=rng)
        return stage_vectors(outputs, analysis, VECTORS, bred)
    first = random_vectors(analysis.state, delta, options.cold_start, norm=norm, rng=rng)
    first = stage_vectors(outputs, analysis, _FIRST, first, together=mixes)
    bred = stage_vectors(outputs, analysis, VECTORS, rescale(first, delta, norm=norm, how=how))
    outputs.discard(_FIRST)
    return bred


def _spbvs(options: Namespace, bred: xr.Dataset, norm: Norm, rng: Seed) -> xr.Dataset:
    fast = options.fast
    if options.fast_length is not None:
        fast = ScaleSeparation(options.fast_length, variables=options.fast)
    return spbv(bred, options.spbv, fast=fast, correlation=options.correlation, norm=norm, rng=rng)


def _warn_if_lost(description: Description, norm: Norm, delta: float) -> None:
    """Warn if vectors of size delta would be lost in the rounding of the analysis's values."""
    steps = {
        name: field.copy(data=abs(np.spacing(field.data)))
        for name, field in description.fields.items()
    }
    spacing = BoundNorm(norm, description.grid).tiled_norm.sums(steps).size
    warn_if_lost(float(spacing.values.flat[0]), description.layout.dtype, delta)


def _is_large(options: Namespace) -> bool:
    """Whether the states, as their files hold them unpacked, are too many for memory."""
    copies = {options.analysis: 1 + (options.cold_start or 0)}
    copies |= dict.fromkeys(options.forecasts or (), 1)
    total = 0
    for path, count in copies.items():
        with open_netcdf(path, options.group) as data:
            total += count * data.nbytes
        if total > streaming.IN_MEMORY_BYTES:
            return True
    return False


@contextmanager
def _cycle_folder(out: Path, inputs: Sequence[Path], overwrite: bool) -> Iterator[Outputs]:
    """Take the folder ``out`` for a new cycle. Only ``overwrite`` replaces a finished one."""
    with claim_outputs(out, "cycle", overwrite=overwrite, sealed=VECTORS) as outputs:
        finished = f"{out} holds a finished cycle. Use another --out, or pass --overwrite."
        if not outputs.ours and looks_like_cycle_vectors(out / VECTORS):
            if not overwrite:
                raise ValueError(finished)
            outputs.adopt(proven_cycle_files(out))
        outputs.check([VECTORS], inputs)
        if VECTORS in outputs.ours and not overwrite:
            raise ValueError(finished)
        yield outputs


def _cycle(options: Namespace, how_to_read: Reading) -> None:
    norm, rng = _norm(options), generator(options.seed)
    analysis = AnalysisFile.read(options.analysis, how_to_read)
    inputs = _inputs(options, analysis)
    with _cycle_folder(options.out, inputs, options.overwrite) as outputs:
        bred = _bred_vectors(options, analysis, outputs, norm, rng)
        _warn_if_lost(analysis.description, norm, options.delta)
        bounds, vectors = _bounds(options, analysis), {VECTORS: bred}
        states = {"member": ensemble(bred, analysis.state, center=None, bounds=bounds)}
        if options.spbv is not None:
            spbvs = _spbvs(options, bred, norm, rng)
            bred = vectors["spbv.nc"] = stage_vectors(outputs, analysis, "spbv.nc", spbvs)
        if options.pairs or options.spbv is not None:
            center: Center = "pairs" if options.pairs else None
            states["ensemble"] = ensemble(bred, analysis.state, center=center, bounds=bounds)
        summary.of_limits(analysis, states, asked=list(dict(options.bounds or ())))
        changed = write_cycle(outputs, inputs, analysis, states, vectors)
    summary.of_variables(analysis, changed, cold_start=options.cold_start is not None)
    written = [f"{members.sizes['member']} {prefix}_*.nc" for prefix, members in states.items()]
    print(f"Wrote {', '.join([*written, *vectors])} to {options.out}.")


def _run(options: Namespace) -> None:
    _check(options)
    large = _is_large(options)
    with streaming.streaming() if large else nullcontext():
        _cycle(options, replace(reading.reading_of(options), in_slabs=large))
