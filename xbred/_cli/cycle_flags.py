"""The flags of ``xbred cycle``, and which of them go together."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from .._breeding.schemes import RESCALING_SCHEMES
from .._grid.weights import WEIGHT_NAMES
from . import reading

_NORMS = ("euclidean", "rms", "geometric", "dry-energy", "moist-energy")
MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}  # The options of a flag with a list.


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
    add = parser.add_argument_group("files").add_argument
    add("--analysis", type=Path, required=True, metavar="FILE", help="the new analysis")
    add("--control", type=Path, metavar="FILE", help="the control forecast, valid at the same time")
    add(
        "--forecasts",
        type=Path,
        metavar="FILE",
        help="the perturbed forecasts: one file, or one a member",
        **MANY,
    )
    add("--cold-start", type=int, metavar="N", help="make N first vectors; needs no forecasts")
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
    add("--member-dim", metavar="NAME", help="the forecasts' member dimension, if it is not found")
    define_step(parser)


def define_step(parser: ArgumentParser) -> None:
    """Add the arguments that ``xbred breed`` has too."""
    add = parser.add_argument_group("the vectors").add_argument
    add(
        "--from",
        dest="earlier",
        type=Path,
        metavar="FILE",
        help="states of other times, whose differences make the cold start (default: white noise)",
        **MANY,
    )
    add(
        "--variables",
        metavar="NAME",
        help="what to perturb (default: the prognostic variables, or all with the time dimension)",
        **MANY,
    )
    add(
        "--all-fields",
        action="store_true",
        help="also rescale every other field that differs between the runs",
    )
    reading.define(parser)
    add = parser.add_argument_group("size").add_argument
    add("--delta", type=float, required=True, help="size of the vectors")
    add("--norm", choices=_NORMS, default="euclidean", help="default: %(default)s")
    add("--measure", metavar="NAME", help="what the norm measures; the rest is rescaled", **MANY)
    add("--weights", choices=WEIGHT_NAMES, help="weights of the norm")
    add("--scale", type=_named_number, metavar="NAME=NUMBER", help="divides each variable", **MANY)
    add(
        "--region",
        type=_named_limits,
        metavar="NAME=LOW:HIGH",
        help="where the size is measured",
        **MANY,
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
        **MANY,
    )
    add = parser.add_argument_group(
        "a forecast ensemble as well, in ensemble_000.nc ..."
    ).add_argument
    add("--pairs", action="store_true", help="add and subtract each vector")
    add("--spbv", type=float, metavar="SIGMA", help="from SPBVs, which go to spbv.nc")
    add("--fast", metavar="NAME", help="their fast variables", **MANY)
    add("--fast-length", type=float, metavar="KM", help="their fast part is the scales below this")
    add("--correlation", type=float, metavar="KM", help="correlation length of their noise")
    add("--shared", action="store_true", help="one field of noise for all variables")


def check(options: Namespace) -> None:
    """Refuse flags that do not go together."""
    warm = [options.control, options.forecasts]
    if options.earlier and (options.cold_start is None or any(warm)):
        raise ValueError("--from goes with --cold-start N, in place of --control and --forecasts.")
    if not (all(warm) if options.cold_start is None else not any(warm)):
        raise ValueError("Give --control and --forecasts, or else --cold-start.")
    check_step(options)


def check_step(options: Namespace) -> None:
    """Refuse those of the flags of `define_step` that do not go together."""
    if (options.error_map is None) != (options.smoothing is None) or (
        options.error_map and options.how
    ):
        raise ValueError("--error-map and --smoothing go together, and in place of --how.")
    if options.spbv is None and (options.fast or options.fast_length or options.correlation):
        raise ValueError("--fast, --fast-length and --correlation go with --spbv.")
    if options.shared and (options.spbv is None or options.correlation is None):
        raise ValueError("--shared goes with --spbv and --correlation.")
    if options.how == "variable" and (options.measure or options.all_fields):
        raise ValueError(
            "--how variable gives each variable its own factor, and so has none for those that "
            "are not measured. Leave out --measure and --all-fields, or choose another --how."
        )
    if options.norm.endswith("energy") and options.measure:
        raise ValueError(
            "An energy norm measures its own variables, and rescales all. Leave --measure out, or "
            "pass --norm rms."
        )
    if options.norm.endswith("energy") and (options.weights or options.scale):
        raise ValueError("An energy norm has its own weights and scales; leave those flags out.")
