"""``xbred cycle``."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from .._files.outputs import VECTORS
from .._files.record import Outputs, claim_outputs
from .._older_releases.cycles import proven_cycle_files
from .._older_releases.history import looks_like_cycle_vectors
from . import cycle_flags, growth, reading, summary
from .one_cycle import CycleFiles, do_cycle


def define(parser: ArgumentParser) -> None:
    """Add the arguments of ``xbred cycle``."""
    cycle_flags.define(parser)
    parser.set_defaults(run=_run)


@contextmanager
def _cycle_folder(out: Path, overwrite: bool, inputs: Sequence[Path]) -> Iterator[Outputs]:
    """Take the folder ``out`` for a new cycle. Only ``overwrite`` replaces a finished one."""
    with claim_outputs(out, "cycle", overwrite=overwrite, sealed=VECTORS) as outputs:
        finished = f"{out} holds a finished cycle. Use another --out, or pass --overwrite."
        if not outputs.ours and looks_like_cycle_vectors(out / VECTORS):
            if not overwrite:
                raise ValueError(finished)
            outputs.adopt(proven_cycle_files(out))
        outputs.check([VECTORS], inputs)
        if VECTORS in outputs.ours and not overwrite:
            raise ValueError(finished)
        yield outputs


def _run(options: Namespace) -> None:
    cycle_flags.check(options)
    files = CycleFiles(
        options.analysis,
        options.control,
        options.forecasts or (),
        options.member_dim,
        options.cold_start,
        options.earlier or (),
    )
    folder = partial(_cycle_folder, options.out, options.overwrite)
    with do_cycle(options, reading.reading_of(options), files, folder, options.seed) as cycle:
        summary.of_reading(cycle.analysis)
        if options.cold_start is None:
            growth.report(cycle.vectors, options.delta, cycle.how)
        else:
            summary.of_zeros(
                cycle.analysis, cycle.changed, cycle.norm, white_noise=not options.earlier
            )
        if options.cold_start is None or options.earlier:
            growth.report_dimension(cycle.vectors)
        summary.of_variables(cycle.analysis, cycle.changed)
    print(f"Wrote {', '.join(cycle.written)} to {options.out}.")
