"""What ``xbred cycle`` says that it did."""

from collections.abc import Collection, Mapping, Sequence

import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._conventions.declaration import matching
from .._conventions.land import is_valid
from .._files.analysis import AnalysisFile
from .._grid.constraints import is_thickness
from .._metadata.quantities import NOISE_SPARES
from .._norms.bound_norm import BoundNorm
from .._norms.norm import Norm
from .screen import say, say_names

_MOST_CLIPPED = 2  # So many variables of each set of states get a line on their clipping.


def of_limits(
    analysis: AnalysisFile,
    states: Mapping[str, xr.Dataset],
    asked: Collection[str],
    floored: Collection[str],
) -> None:
    """Say what was clipped, and what left the values that the model can take.

    The user gave bounds for the variables ``asked``, and xbred itself for those ``floored``.
    """
    for prefix, members in states.items():
        shares = {
            name: float(members[f"{name}_clipped_share"].mean())
            for name in analysis.names
            if f"{name}_clipped_share" in members.coords
        }
        ranked = sorted(shares, key=lambda name: -shares[name])
        bounded = [name for name in ranked if name in asked]
        unasked = [name for name in ranked if name not in asked and shares[name]]
        out_of_range = [name for name in unasked if name not in floored]
        for name in (*bounded[:_MOST_CLIPPED], *out_of_range[:_MOST_CLIPPED]):
            most = float(members[f"{name}_clipped_max"].max())
            text = f"Clipped {shares[name]:.2%} of {name} in {prefix}_*.nc, by at most {most:.3g}"
            if name in asked:
                say(f"{text}.")
            else:
                warn(f"{text}, to keep it within its valid range.")
        others = [*bounded[_MOST_CLIPPED:], *out_of_range[_MOST_CLIPPED:]]
        say_names("Clipped ", [f"{shares[name]:.2%} of {name}" for name in others], " there too.")
        say_names(
            f"Clipped in {prefix}_*.nc what cannot be negative: ",
            [f"{shares[name]:.2%} of {name}" for name in unasked if name in floored],
            lines=2,
        )
    positive = matching(analysis.family.not_negative, analysis.names) if analysis.family else []
    if negative := [
        name
        for name in positive
        if any(
            ((members[name] < 0) & (analysis.state[name] >= 0)).any() for members in states.values()
        )
    ]:
        warn(
            f"The perturbations make {listing(negative)} negative in places. To clip them, pass "
            f"--bounds {' '.join(f'{name}=0:' for name in negative)}"
        )


def _has_zeros_as_land(analysis: AnalysisFile, name: str) -> bool:
    """Whether a variable has more land than missing values. Without a mask, the rest is zeros."""
    stored = analysis.stored.variables[name]
    missing = stored.isnull() | ~is_valid(stored)
    return bool(analysis.state.variables[name].isnull().sum() > missing.sum())


def of_reading(analysis: AnalysisFile) -> None:
    """Say how the file was read, what land was kept, and which companions some input lacks."""
    state, family = analysis.state, analysis.family
    if family:
        say(f"Read {analysis.path.name} as {state.attrs['standardize_convention']}.")
    land = {name: float(state[name].isnull().mean()) for name in analysis.choice.state}
    if any(land.values()):
        masks = state.attrs.get("standardize_land") or (
            "exact zeros"
            if any(_has_zeros_as_land(analysis, name) for name in land)
            else "missing values"
        )
        shares = [f"{share:.0%} of {name}" for name, share in land.items() if share]
        say_names(f"Kept the land, known from {masks}: it covers ", shares, lines=2)
    elif family and family.has_land and "standardize_land" not in state.attrs:
        warn(
            "No land mask was found, so every point is perturbed. Pass --grid FILE or --mask NAME."
        )
    if family and (caution := family.caution(analysis.stored)):
        warn(caution)
    say_names("Did not rescale ", analysis.choice.left_out, ", which some input lacks.")


def _why_zero(analysis: AnalysisFile, name: str, is_measured: bool) -> str:
    """Why white noise has not changed a variable, as the end of a sentence."""
    variable = analysis.state.variables[name]
    spares = variable.attrs.get(NOISE_SPARES)
    if is_thickness(variable.attrs):
        return "since white noise spares the thickness of layers"
    if not is_measured:
        return "which the norm does not measure"
    if spares == "zeros" and not (abs(variable) > 0).any():
        return "of which the analysis has none"
    return "where land, walls, bounds or rounding leave no room for noise"


def of_zeros(
    analysis: AnalysisFile, changed: Sequence[str], norm: Norm, *, white_noise: bool
) -> None:
    """Say which variables a cold start has not changed, and why."""
    unchanged = [name for name in analysis.names if name not in changed]
    by_reason: dict[str, list[str]] = {}
    if unchanged and white_noise:
        weighting = BoundNorm(norm, analysis.description.grid).tiled_norm.weighting
        for name in unchanged:
            reason = _why_zero(analysis, name, weighting.measures(name))
            by_reason.setdefault(reason, []).append(name)
    else:
        by_reason["in which the states differ too little or not at all"] = unchanged
    for reason, names in by_reason.items():
        say_names("The vectors begin at zero in ", names, f", {reason}.", lines=2)


def of_variables(analysis: AnalysisFile, changed: Sequence[str]) -> None:
    """Say what was left, and what was perturbed."""
    left = [
        str(name)
        for name in analysis.stored.variables
        if name not in (*changed, *analysis.stored.dims)
    ]
    say_names("Left ", left or ["no variable"], " as in the analysis.")
    say_names("Perturbed ", changed or ["nothing"], lines=3)
