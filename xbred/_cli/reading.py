"""The flags that say how a model's files are read, which ``cycle`` and ``inspect`` share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from .._conventions.families import CONVENTION_NAMES
from .._conventions.land import Masks
from .._files.inputs import Reading
from .._files.reading import read_netcdf


def _named_text(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise ArgumentTypeError(f"{text!r} is not of the form VAR=NAME")
    return name, value


def define(parser: ArgumentParser) -> None:
    """Add the flags."""
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add = parser.add_argument_group("the model").add_argument
    add("--convention", choices=CONVENTION_NAMES, help="default: recognised; cf means none")
    add(
        "--grid",
        type=Path,
        action="append",
        metavar="FILE",
        help="the model's grid file, for positions, sizes and masks; may be repeated",
    )
    add(
        "--mask",
        action="append",
        metavar="NAME",
        help="a variable that is 0 over land, or VAR=NAME for one variable; may be repeated",
    )
    add("--standard-name", type=_named_text, metavar="VAR=NAME", help="a CF standard name", **many)
    add("--group", metavar="NAME", help="the group of the files that holds the state")


def _masks(flags: list[str] | None) -> Masks:
    """The values of --mask as `standardize` takes them: a list, or a mask for each variable."""
    by_variable = [text for text in flags or () if "=" in text]
    if by_variable and by_variable != flags:
        raise ValueError("Give every --mask as NAME, or every one as VAR=NAME.")
    return {name: mask for name, _, mask in (text.partition("=") for text in by_variable)} or flags


def reading_of(options: Namespace) -> Reading:
    """What the flags say."""
    return Reading(
        convention=options.convention,
        variables=getattr(options, "variables", None),
        grids=[read_netcdf(path) for path in options.grid or ()],
        masks=_masks(options.mask),
        standard_names=dict(options.standard_name or ()),
        group=options.group,
    )
