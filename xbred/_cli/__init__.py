"""The ``xbred`` command."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence

from .._common.progress import is_watched
from .._version import __version__
from . import cycle, inspect, studies
from .wording import in_flags


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="xbred",
        description="Breed, perturb, assimilate and verify ensembles.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"xbred {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, text, define in (
        ("demo", "run a small twin experiment of BV, SPBV and RDBV", studies.define_demo),
        ("reproduce", "reproduce the paper, and judge its claims", studies.define_reproduce),
        ("leaderboard", "rank every scheme on four systems", studies.define_leaderboard),
        ("cycle", "do one breeding step through NetCDF files", cycle.define),
        ("inspect", "say what xbred finds in a file, why, and what is missing", inspect.define),
    ):
        # Abbreviations would stop working as soon as a later version adds a similar flag.
        define(commands.add_parser(name, help=text, description=text, allow_abbrev=False))
    return parser


def _say(kind: str, message: object) -> None:
    print(f"xbred: {kind}: {in_flags(' '.join(str(message).split()))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(arguments)
    log, handler = logging.getLogger("xbred"), logging.StreamHandler()
    log.setLevel(logging.WARNING if is_watched() else logging.INFO)  # lines where no bar shows
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            said: set[str] = set()

            def show(message: object, *_: object, **__: object) -> None:
                if str(message) not in said:
                    said.add(str(message))
                    _say("warning", message)

            warnings.showwarning = show
            options.run(options)
    except KeyboardInterrupt:
        _say("stopped", "finished files are kept.")
        return 130
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, TypeError) as error:
        _say("error", error)
        return 1
    finally:
        log.removeHandler(handler)
    return 0
