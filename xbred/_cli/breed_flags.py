"""The flags of ``xbred breed``, and which of them go together."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._common import checks
from . import cycle_flags


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred breed``."""
    add = parser.add_argument_group("the control").add_argument
    add("--analyses", type=Path, metavar="FILE", help="restarts to breed along", **cycle_flags.MANY)
    add("--start", type=Path, metavar="FILE", help="or the first restart of a free control run")
    add("--cycles", type=int, metavar="N", help="how many cycles there are to be in all")
    add(
        "--every",
        type=_number_or_text,
        metavar="DURATION",
        help="the cycle of a free run: 12h, or a number in the units of a time that is no date",
    )
    add = parser.add_argument_group("the runs").add_argument
    add(
        "--run",
        dest="command",
        required=True,
        metavar="COMMAND",
        help='runs the model, as in "./forecast.sh {input} {output} {seconds}"; {start} and {end} '
        "are filled in too",
    )
    add("--members", "--cold-start", type=int, required=True, metavar="N", help="how many vectors")
    add("--jobs", type=int, metavar="N", help="runs at once (default: 1, or all on a cluster)")
    add("--scheduler", metavar="ADDRESS", help="a dask scheduler whose workers see --out")
    add("--timeout", type=float, metavar="SECONDS", help="end a run that takes longer")
    add = parser.add_argument_group("the folder").add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="gets latest/ and history.nc")
    add("--overwrite", action="store_true", help="begin anew there, and do not resume")
    add(
        "--accept-changes",
        action="store_true",
        help="resume although the command, its files or some flags have changed",
    )
    cycle_flags.define_step(parser)


def check(options: Namespace) -> None:
    """Refuse flags that do not go together."""
    if bool(options.analyses) == bool(options.start):
        raise ValueError("Give --analyses, or else --start with --cycles and --every.")
    if options.start and (options.cycles is None or options.every is None):
        raise ValueError("A free control run from --start needs --cycles and --every.")
    if options.analyses and options.every is not None:
        raise ValueError("The analyses' times set the cycles. Leave --every out.")
    checks.count("--members", options.members)
    for name in ("cycles", "jobs"):
        if (value := getattr(options, name)) is not None:
            checks.count(f"--{name}", value, least=0 if name == "cycles" else 1)
    if options.timeout is not None:
        checks.positive("--timeout", options.timeout)
    cycle_flags.check_step(options)
