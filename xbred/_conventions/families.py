"""The model families that xbred knows, and which one some data belong to."""

import xarray as xr

from .._common.checks import choice
from .._common.evidence import Fact
from .cam import CAM
from .declaration import Convention
from .fms import FV3, MOM6
from .icon import ICON_ATMOSPHERE, ICON_OCEAN
from .mpas import MPAS_ATMOSPHERE, MPAS_OCEAN
from .nemo import NEMO
from .roms import ROMS
from .wrf import WRF

# An ocean comes before its atmosphere, which takes all that is left of their common mesh.
FAMILIES = (
    WRF,
    ROMS,
    MPAS_OCEAN,
    MPAS_ATMOSPHERE,
    FV3,
    MOM6,
    ICON_OCEAN,
    ICON_ATMOSPHERE,
    NEMO,
    CAM,
)
PLAIN = "cf"  # no family: the attributes alone count
CONVENTION_NAMES = (*dict.fromkeys(name for family in FAMILIES for name in family.names), PLAIN)


def find_convention(data: xr.Dataset, name: str | None = None) -> Fact[Convention] | None:
    """The convention that the data follow, among those that are called ``name``."""
    name = name.lower() if isinstance(name, str) else name
    choice("convention", name, (None, *CONVENTION_NAMES))
    named = [family for family in FAMILIES if name is None or name in family.names]
    for family in named:
        if evidence := family.found_in(data):
            return Fact(family, evidence)
    if name is None or not named:
        return None
    return Fact(max(named, key=lambda family: len(family.state_of(data))), "as asked for")
