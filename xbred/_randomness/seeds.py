"""The ``rng=`` argument."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._common import checks
from .label_streams import LabelStreams
from .streams import Streams


@dataclass(frozen=True)
class LabelSeed:
    r"""An ``rng=`` whose draws belong to the values of the labels.

    .. math:: \xi = f(\text{seed}, \text{variable}, \text{member}, \text{time}, \ldots)

    Any subset of the data then gets the draws that it has within the whole, so that one member
    or one time can be made again alone. A plain seed deals its draws by the labels' order, and
    gives a subset other ones.

    All coordinates of one dimension or none count as labels, so do not drop the coordinate that
    ``.sel`` leaves. Every batch dimension needs labels. Correlated noise belongs to the
    grid as a whole, and is the same only for subsets of the batch dimensions.

    Parameters
    ----------
    seed : int
        Not negative.

    See Also
    --------
    spbv, random_vectors, add_noise : Verbs that draw random numbers.

    Examples
    --------
    >>> zeros = xr.DataArray(np.zeros(5), {"member": range(5)})
    >>> whole = zeros.bred.add_noise(1.0, rng=xbred.LabelSeed(7))
    >>> alone = zeros.sel(member=3).bred.add_noise(1.0, rng=xbred.LabelSeed(7))
    >>> bool(alone == whole.sel(member=3))
    True
    """

    seed: int

    def __post_init__(self) -> None:
        checks.count("seed", self.seed, least=0)


Seed: TypeAlias = (
    int | Sequence[int] | np.random.Generator | np.random.SeedSequence | LabelSeed | None
)


def generator(rng: Seed) -> np.random.Generator:
    """The Generator of an ``rng=`` argument."""
    try:
        return np.random.default_rng(rng.seed if isinstance(rng, LabelSeed) else rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "rng must be a non-negative whole number, a NumPy Generator, an xbred.LabelSeed or "
            f"None, not {rng!r}."
        ) from None


def streams_of(rng: Seed) -> Streams:
    """The streams of an ``rng=`` argument. A Generator advances, so each call gets new ones."""
    key = generator(rng).integers(2**64, size=2, dtype=np.uint64)
    return LabelStreams(key) if isinstance(rng, LabelSeed) else Streams(key)
