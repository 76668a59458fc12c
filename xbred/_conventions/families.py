"""The model families that xbred knows, and how the family of a file is recognised."""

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

# The first family that matches is taken. The oceans of MPAS and ICON come before their atmospheres,
# whose marks match any file on the mesh that they share.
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
# This name asks for no family, so that only the CF attributes count.
PLAIN = "cf"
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
    # The user named a family whose marks are absent. If several have that name, the one with the
    # most prognostic variables in the data is taken.
    return Fact(max(named, key=lambda family: len(family.state_of(data))), "as asked for")
