"""The ``xbred`` command."""

import argparse
import logging
import warnings
from collections.abc import Sequence

from .._common.messages import message_of
from .._common.progress import is_watched
from .._version import __version__
from . import breed, cycle, inspect, studies
from .screen import complain
from .wording import Wording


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
        ("breed", "breed a model that runs as a program, for many cycles", breed.define),
        ("cycle", "do one breeding step through NetCDF files", cycle.define),
        ("inspect", "say what xbred finds in a file, why, and what is missing", inspect.define),
    ):
        # Abbreviations would stop working as soon as a later version adds a similar flag.
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        define(command)
        command.set_defaults(wording=Wording(command))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(arguments)

    def say(kind: str, message: object) -> None:
        complain(kind, options.wording(message_of(message)))

    log, handler = logging.getLogger("xbred"), logging.StreamHandler()
    # Where no progress bar is shown, a line is logged for each finished piece.
    log.setLevel(logging.WARNING if is_watched() else logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            said: set[str] = set()

            def show(message: object, *_: object, **__: object) -> None:
                if str(message) not in said:
                    said.add(str(message))
                    say("warning", message)

            warnings.showwarning = show
            options.run(options)
    except KeyboardInterrupt:
        say("stopped", "finished files are kept.")
        return 130
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, TypeError) as error:
        say("error", error)
        return 1
    finally:
        log.removeHandler(handler)
    return 0
