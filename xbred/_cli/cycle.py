"""``xbred cycle``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._breeding.fast import ScaleSeparation
from .._breeding.regional import Regional
from .._breeding.rescaling import warn_if_lost
from .._breeding.schemes import How
from .._breeding.spbv import spbv
from .._common.checks import listing
from .._files import limits, streaming
from .._files.choosing import Wishes
from .._files.inputs import AnalysisFile, Reading
from .._files.links import source_files
from .._files.outputs import VECTORS, stage_vectors, write_states
from .._files.reading import open_netcdf, read_netcdf
from .._files.record import Outputs, claim_outputs
from .._forecasting.ensemble import Center, ensemble
from .._grid.description import Description
from .._metadata.quantities import called, entries_for_twins
from .._metadata.variables import state_names
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._older_releases.cycles import proven_cycle_files
from .._older_releases.history import looks_like_cycle_vectors
from .._randomness.seeds import Seed, generator
from . import cycle_flags, growth, reading, summary
from .vectors import Step


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred cycle``."""
    cycle_flags.define(parser)
    parser.set_defaults(run=_run)


def _norm(options: Namespace, analysis: AnalysisFile) -> Norm:
    """The norm that the flags ask for. It measures no companion that they do not name."""
    region = options.region and dict(options.region)
    if options.norm.endswith("energy"):
        return Norm.total_energy(moist=options.norm == "moist-energy", region=region)
    links, choice = analysis.description.layout.attrs_by_name, analysis.choice
    measured = [called(links, name) for name in options.measure or ()]
    if unknown := [name for name in measured if name not in analysis.names]:
        raise ValueError(
            f"--measure names {listing(unknown)}, but the variables that are rescaled are "
            f"{listing(analysis.names)}. To add others, pass --variables or --all-fields."
        )
    return Norm(
        options.norm,
        weights=options.weights,
        scale=options.scale and entries_for_twins(links, dict(options.scale)),
        region=region,
        variables=measured or (choice.state if choice.companions else None),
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
    for path in filter(None, [options.control, *(options.forecasts or options.earlier or ())]):
        inputs += [path, *analysis.sources_of(path)]
    for path in filter(None, [options.error_map, *(options.grid or ())]):
        inputs += [path, *source_files(path)]
    return inputs


def _asked_bounds(options: Namespace, analysis: AnalysisFile) -> dict[str, Any]:
    """The user's bounds, for every twin of the variables that they name."""
    return entries_for_twins(analysis.description.layout.attrs_by_name, dict(options.bounds or ()))


def _floors(options: Namespace, analysis: AnalysisFile) -> dict[str, float]:
    """The floors of the companions that the user has neither asked for nor bounded."""
    if options.variables or options.all_fields:
        return {}
    asked = _asked_bounds(options, analysis)
    return limits.floors(analysis, [n for n in analysis.choice.companions if n not in asked])


def _bred_vectors(options: Namespace, step: Step) -> xr.Dataset:
    """The new vectors: from the forecasts, or at a cold start from other states or white noise."""
    if options.cold_start is None:
        return step.bred(options.forecasts, options.control, options.member_dim, options.noise)
    if options.earlier:
        return step.from_differences(options.earlier, options.cold_start)
    return step.from_white_noise(options.cold_start)


def _spbvs(
    options: Namespace, analysis: AnalysisFile, bred: xr.Dataset, norm: Norm, rng: Seed
) -> xr.Dataset:
    fast = options.fast
    if options.fast_length is not None:
        # Noise of their own would tear the companions from the state that they belong to.
        if not fast and analysis.choice.companions and not options.shared:
            fast = analysis.choice.state
        fast = ScaleSeparation(options.fast_length, variables=fast)
    return spbv(
        growth.without_diagnostics(bred),
        options.spbv,
        fast=fast,
        correlation=options.correlation,
        shared=options.shared,
        norm=norm,
        rng=rng,
    )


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
    for path in options.earlier or ():
        copies.setdefault(path, 1)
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


def _wishes(options: Namespace) -> Wishes:
    """What the flags ask to be moved beyond the state."""
    compared = []
    if options.forecasts:
        compared = [options.control, *options.forecasts]
    elif options.earlier:
        compared = [options.analysis, *options.earlier]
    return Wishes(
        compared=compared,
        group=options.group,
        all_fields=options.all_fields,
        measured=options.measure or (),
        energy=options.norm.endswith("energy"),
        by_variable=options.how == "variable",
    )


def _cycle(options: Namespace, how_to_read: Reading) -> None:
    analysis = AnalysisFile.read(options.analysis, how_to_read, _wishes(options))
    norm, rng = _norm(options, analysis), generator(options.seed)
    inputs = _inputs(options, analysis)
    with _cycle_folder(options.out, inputs, options.overwrite) as outputs:
        step = Step(analysis, outputs, options.delta, norm, _how(options), rng)
        bred = _bred_vectors(options, step)
        _warn_if_lost(analysis.description, norm, options.delta)
        floors = _floors(options, analysis)
        bounds = limits.bounds(analysis, _asked_bounds(options, analysis), floors)
        vectors = {VECTORS: bred}
        states = {"member": ensemble(bred, analysis.state, center=None, bounds=bounds)}
        if options.spbv is not None:
            spbvs = _spbvs(options, analysis, bred, norm, rng)
            bred = vectors["spbv.nc"] = stage_vectors(outputs, analysis, "spbv.nc", spbvs)
        if options.pairs or options.spbv is not None:
            center: Center = "pairs" if options.pairs else None
            states["ensemble"] = ensemble(bred, analysis.state, center=center, bounds=bounds)
        summary.of_limits(analysis, states, asked=_asked_bounds(options, analysis), floored=floors)
        changed = write_states(outputs, inputs, analysis, states, vectors)
    summary.of_reading(analysis)
    if options.cold_start is None:
        growth.report(vectors[VECTORS], options.delta, step.how)
    else:
        summary.of_zeros(analysis, changed, norm, white_noise=not options.earlier)
    if options.cold_start is None or options.earlier:
        growth.report_dimension(vectors[VECTORS])
    summary.of_variables(analysis, changed)
    written = [f"{members.sizes['member']} {prefix}_*.nc" for prefix, members in states.items()]
    print(f"Wrote {', '.join([*written, *vectors])} to {options.out}.")


def _run(options: Namespace) -> None:
    cycle_flags.check(options)
    large = _is_large(options)
    with streaming.streaming() if large else nullcontext():
        _cycle(options, replace(reading.reading_of(options), in_slabs=large))
