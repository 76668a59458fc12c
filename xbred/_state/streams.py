"""Random numbers that belong to labels, not to threads, chunks or the order of the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import count
from .._common.memory import fits_in_memory
from .._kernels.arrays import Array
from .._labels.metadata import member_labels
from .._labels.roles import Dims, find_dim, role_names
from .layout import Layout

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None


def generator(rng: Seed) -> np.random.Generator:
    """The Generator of an ``rng=`` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a non-negative whole number, a NumPy Generator or None, not {rng!r}."
        ) from None


@dataclass(frozen=True)
class Streams:
    """Numbered, independent streams of a counter-based generator."""

    key: Array

    @classmethod
    def of(cls, rng: Seed) -> "Streams":
        """Draw the key from ``rng``."""
        return cls(generator(rng).integers(2**64, size=2, dtype=np.uint64))

    def each(self, numbers: Array) -> Iterator[np.random.Generator]:
        """A Generator at the start of each stream in turn, valid until the next."""
        bits = np.random.Philox(key=self.key)
        shared, state = np.random.Generator(bits), bits.state
        for number in numbers.ravel().tolist():
            state["state"]["counter"][-1] = number
            bits.state = state
            yield shared

    def normal(self, numbers: Array, layout: Layout) -> Array:
        """One standard normal flat state, land included, for each stream number."""
        draws = np.empty((numbers.size, layout.size))
        for row, stream in zip(draws, self.each(numbers), strict=True):
            stream.standard_normal(out=row)
        return draws.take(layout.canonical_rank, axis=1).reshape(*numbers.shape, layout.size)


def stream_numbers(layout: Layout, member: str | None) -> xr.Variable:
    """A stream number for every state of a layout. More members only add streams."""
    return layout.label_rank(sorted(layout.batch, key=lambda dim: (dim != member, dim)))


def with_new_members(
    data: xr.Dataset, members: int, dim: Dims
) -> tuple[Layout, xr.Variable, xr.Dataset]:
    """The layout of states without members, stream numbers for new members, and their frame."""
    members = count("members", members)
    if existing := find_dim(data, "member"):
        raise ValueError(
            f"The input already has members along {existing!r}. Select one, or leave out members=."
        )
    layout = Layout.of(data, dim=dim)
    fits_in_memory([members, *layout.batch.values()], np.int64, "Ask for fewer members.")
    states = stream_numbers(layout, None)
    numbers = xr.Variable("member", np.arange(members)) * states.size + states
    frame = layout.frame.drop_vars(role_names(data, "member"))
    return layout, numbers, frame.assign_coords(member=member_labels(members))
