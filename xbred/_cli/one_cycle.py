"""One breeding step from files to files, as ``xbred cycle`` and ``xbred breed`` take it."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._breeding.fast import ScaleSeparation
from .._breeding.regional import Regional
from .._breeding.rescaling import warn_if_lost
from .._breeding.schemes import How
from .._breeding.spbv import spbv
from .._common.checks import listing
from .._files import limits, streaming
from .._files.analysis import AnalysisFile
from .._files.choosing import Wishes
from .._files.inputs import Reading
from .._files.links import source_files
from .._files.outputs import VECTORS, stage_vectors, write_states
from .._files.reading import read_netcdf
from .._files.record import Outputs
from .._forecasting.ensemble import Center, ensemble
from .._grid.description import Description
from .._metadata.quantities import called, entries_for_twins
from .._metadata.variables import state_names
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .._randomness.seeds import Seed, generator
from . import growth, summary
from .screen import say_names
from .vectors import Step


@dataclass(frozen=True)
class CycleFiles:
    """The inputs of one step: forecasts, or else a ``cold_start`` of so many vectors."""

    analysis: Path
    control: Path | None = None
    forecasts: Sequence[Path] = ()
    member_dim: str | None = None
    cold_start: int | None = None
    earlier: Sequence[Path] = ()

    @property
    def compared(self) -> list[Path]:
        """The files whose differences from the first make the vectors; none for white noise."""
        if self.control:
            return [self.control, *self.forecasts]
        return [self.analysis, *self.earlier] if self.earlier else []


@dataclass(frozen=True)
class Cycle:
    """A step whose files are written.

    Attributes
    ----------
    vectors : The bred vectors. If they are large, only their coordinates can still be read.
    changed : The variables that differ from the analysis's in some file.
    written : What was written, in words.
    digests : Those of the files, by name.
    """

    analysis: AnalysisFile
    norm: Norm
    how: How
    vectors: xr.Dataset
    changed: Sequence[str]
    written: Sequence[str]
    digests: Mapping[str, str]


# Takes the folder for a step, given the files that the step must not overwrite.
Folder: TypeAlias = Callable[[Sequence[Path]], AbstractContextManager[Outputs]]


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


def _inputs(options: Namespace, files: CycleFiles, analysis: AnalysisFile) -> list[Path]:
    """The files that the user named, and all that those point to."""
    inputs = [analysis.path, *analysis.sources]
    for path in filter(None, [files.control, *files.forecasts, *files.earlier]):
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


def _bred_vectors(files: CycleFiles, step: Step, noise: float) -> xr.Dataset:
    """The new vectors: from the forecasts, or at a cold start from other states or white noise."""
    if files.cold_start is None:
        assert files.control
        return step.bred(files.forecasts, files.control, files.member_dim, noise)
    if files.earlier:
        return step.from_differences(files.earlier, files.cold_start)
    return step.from_white_noise(files.cold_start)


def _spbvs(options: Namespace, bred: xr.Dataset, norm: Norm, rng: Seed) -> xr.Dataset:
    fast = options.fast
    if options.fast_length is not None:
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


def _wishes(options: Namespace, files: CycleFiles) -> Wishes:
    """What the flags ask to be moved beyond the state."""
    return Wishes(
        compared=files.compared,
        group=options.group,
        all_fields=options.all_fields,
        measured=options.measure or (),
        energy=options.norm.endswith("energy"),
        by_variable=options.how == "variable",
        new_states=files.cold_start or 0,
    )


def _cycle(
    options: Namespace, reading: Reading, files: CycleFiles, folder: Folder, seed: Seed
) -> Cycle:
    analysis = AnalysisFile.read(files.analysis, reading, _wishes(options, files))
    norm, rng = _norm(options, analysis), generator(seed)
    inputs = _inputs(options, files, analysis)
    with folder(inputs) as outputs:
        step = Step(analysis, outputs, options.delta, norm, _how(options), rng)
        bred = _bred_vectors(files, step, options.noise)
        _warn_if_lost(analysis.description, norm, options.delta)
        asked, floors = _asked_bounds(options, analysis), _floors(options, analysis)
        bounds, vectors = limits.bounds(analysis, asked, floors), {VECTORS: bred}
        states = {"member": ensemble(bred, analysis.state, center=None, bounds=bounds)}
        if options.spbv is not None:
            spbvs = _spbvs(options, bred, norm, rng)
            bred = vectors["spbv.nc"] = stage_vectors(outputs, analysis, "spbv.nc", spbvs)
        if options.pairs or options.spbv is not None:
            center: Center = "pairs" if options.pairs else None
            states["ensemble"] = ensemble(bred, analysis.state, center=center, bounds=bounds)
        for prefix, members in states.items():
            states[prefix], filled = limits.with_whole_columns(analysis, members, but=asked)
            say_names(
                f"Filled in {prefix}_*.nc the layers that were negative in ",
                filled,
                ", from the rest of their columns.",
            )
        summary.of_limits(analysis, states, asked=asked, floored=floors)
        changed = write_states(outputs, inputs, analysis, states, vectors)
    written = [f"{members.sizes['member']} {prefix}_*.nc" for prefix, members in states.items()]
    return Cycle(
        analysis, norm, step.how, vectors[VECTORS], changed, [*written, *vectors], outputs.digests
    )


@contextmanager
def do_cycle(
    options: Namespace, reading: Reading, files: CycleFiles, folder: Folder, seed: Seed
) -> Iterator[Cycle]:
    """Take a step as the flags ask. Large files are read in slabs, also within the context."""
    with streaming.streaming():
        yield _cycle(options, reading, files, folder, seed)
