"""``xbred demo``, ``xbred reproduce`` and ``xbred leaderboard``."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path

from .._studies.demo import demo
from .._studies.leaderboard import run as board
from .._studies.leaderboard.systems import SYSTEMS
from .._studies.paper.run import reproduce
from .._studies.paper.setup import NOISE, PRESETS, Sizes

_OVERWRITE = "replace files of the names that it writes, even if they are not its own"


def define_demo(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred demo``."""
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("xbred-demo"),
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    parser.add_argument(
        "--forecasts",
        type=int,
        default=120,
        metavar="N",
        help="number of forecasts (default: %(default)s)",
    )
    parser.add_argument("--overwrite", action="store_true", help=_OVERWRITE)
    parser.set_defaults(run=_demo)


def _demo(options: Namespace) -> None:
    print(demo(options.out, options.forecasts, options.overwrite))
    print(f"Wrote {options.out / 'scores.nc'} and {options.out / 'demo.png'}.")


def _define_study(parser: ArgumentParser, presets: Collection[str]) -> None:
    """Add the arguments that ``reproduce`` and ``leaderboard`` share."""
    add = parser.add_argument
    add("--preset", choices=presets, default="quick", help="the sizes (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="fixes every bit (default: %(default)s)")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the run folder; the same command resumes it",
    )
    add("--scheduler", metavar="ADDRESS", help="a dask scheduler (default: the local cores)")
    add("--overwrite", action="store_true", help=_OVERWRITE)


def define_reproduce(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred reproduce``."""
    _define_study(parser, PRESETS)
    parser.add_argument(
        "--noise",
        choices=NOISE,
        default="std",
        help="what the paper's 5%% and 10%% are shares of (default: %(default)s)",
    )
    add = parser.add_argument_group("sizes, in place of the preset's").add_argument
    add("--forecasts", type=int, metavar="N", help="forecasts at the paper's two deltas")
    add("--sweep-forecasts", type=int, metavar="N", help="forecasts at each other delta")
    add(
        "--leaderboard-forecasts",
        type=int,
        metavar="N",
        help="also rank eleven schemes on N forecasts, which xbred leaderboard does better "
        "(default: no ranking, unless the folder was begun with one)",
    )
    add("--spinup", type=float, metavar="TIME", help="of the filter, and then of the breeding")
    add(
        "--lyapunov-time",
        type=float,
        metavar="TIME",
        help="spin-up of the covariant vectors at each end",
    )
    parser.set_defaults(run=_reproduce)


def _reproduce(options: Namespace) -> None:
    flags = {field.name: getattr(options, field.name) for field in fields(Sizes)}
    changes = {name: value for name, value in flags.items() if value is not None}
    sizes = replace(PRESETS[options.preset], **changes)
    began = time.perf_counter()
    report = reproduce(
        options.out, sizes, options.noise, options.seed, options.scheduler, options.overwrite
    )
    print(f"Done in {time.perf_counter() - began:.0f} s. Read {report}.")


def define_leaderboard(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred leaderboard``."""
    _define_study(parser, board.PRESETS)
    add = parser.add_argument
    add("--systems", nargs="+", choices=SYSTEMS, help="the systems to run (default: all)")
    add("--forecasts", type=int, metavar="N", help="scored forecasts, in place of the preset's")
    parser.set_defaults(run=_leaderboard)


def _leaderboard(options: Namespace) -> None:
    began = time.perf_counter()
    report = board.leaderboard(
        options.out,
        options.systems or list(SYSTEMS),
        preset=options.preset,
        forecasts=options.forecasts,
        seed=options.seed,
        client=options.scheduler,
        overwrite=options.overwrite,
    )
    print(f"Done in {time.perf_counter() - began:.0f} s. Read {report}.")
