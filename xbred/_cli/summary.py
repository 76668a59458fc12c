"""What ``xbred cycle`` says that it did."""

from collections.abc import Collection, Mapping, Sequence

import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._conventions.declaration import matching
from .._files.inputs import AnalysisFile


def of_limits(
    analysis: AnalysisFile, states: Mapping[str, xr.Dataset], asked: Collection[str]
) -> None:
    """Say what was clipped, and what left the values that the model can take."""
    for prefix, members in states.items():
        for name in (name for name in analysis.names if f"{name}_clipped_share" in members.coords):
            share = float(members[f"{name}_clipped_share"].mean())
            most = float(members[f"{name}_clipped_max"].max())
            text = f"Clipped {share:.2%} of {name} in {prefix}_*.nc, by at most {most:.3g}"
            if name in asked:
                print(f"{text}.")
            elif share:
                warn(f"{text}, to keep it within its valid range.")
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


def of_variables(analysis: AnalysisFile, changed: Sequence[str], *, cold_start: bool) -> None:
    """Say how the file was read, what was perturbed, and what was left."""
    state, family = analysis.state, analysis.family
    if family:
        print(f"Read {analysis.path.name} as {state.attrs['standardize_convention']}.")
    land = {name: float(state[name].isnull().mean()) for name in analysis.names}
    if any(land.values()):
        masks = state.attrs.get("standardize_land", "missing values")
        shares = ", ".join(f"{share:.0%} of {name}" for name, share in land.items() if share)
        print(f"Kept the land, known from {masks}: it covers {shares}.")
    elif family and family.has_land and "standardize_land" not in state.attrs:
        warn(
            "No land mask was found, so every point is perturbed. Pass --grid FILE or --mask NAME."
        )
    if family and (caution := family.caution(analysis.stored)):
        warn(caution)
    left = [
        str(name)
        for name in analysis.stored.variables
        if name not in (*changed, *analysis.stored.dims)
    ]
    if cold_start and (unchanged := [name for name in analysis.names if name not in changed]):
        print(
            f"The vectors begin at zero in {', '.join(unchanged)}, which the norm does not measure."
        )
    print(f"Left {', '.join(left) or 'no variable'} as in the analysis.")
    print(f"Perturbed {', '.join(changed) or 'nothing'}.")
