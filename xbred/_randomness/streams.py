"""Random numbers that belong to labels, not to threads, chunks or the order of the data.

A seed gives a key, and the key gives 2**64 independent streams. A verb first asks for the stream
numbers of its cases, which are a small labelled array. It passes them along as an operand, so that
whichever task gets a case can draw that case's numbers. Every numbering here decides seeded results
that have been released, and so must not change.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._state.layout import Field, Fields, Layout
from .noise import Noise, in_sequence


@dataclass(frozen=True)
class Streams:
    """Numbered, independent streams of the counter-based generator Philox.

    A state's number is the rank of its labels among those of the input. ``key`` is two 64-bit
    words. Some methods take arguments that only `LabelStreams` needs.
    """

    key: Array

    def of_states(self, layout: Layout) -> xr.Variable:
        """A stream number for every state.

        The member is the leading digit, so that further members leave the earlier ones their
        streams.
        """
        return layout.label_rank(sorted(layout.batch, key=lambda dim: (dim != layout.member, dim)))

    def of_ensembles(self, layout: Layout) -> xr.Variable:
        """A stream number for every ensemble."""
        return layout.label_rank(sorted(set(layout.batch) - {str(layout.member)}))

    def of_new_members(self, layout: Layout, members: xr.Variable) -> xr.Variable:
        """A stream number for each new member, counted from 0, of every state."""
        states = self.of_states(layout)
        return xr.Variable(members.dims, np.arange(members.size)) * states.size + states

    def of_cycles(self, members: Array, times: Array, cycles: range) -> Array:
        """A stream number for each member at the positions ``cycles`` of a run's ``times``."""
        return np.array(cycles)[:, None] * members.size + members.argsort().argsort()

    def through_time(self, ensemble: int, times: Array) -> Iterator[np.random.Generator]:
        """A Generator for each time of one ensemble's run. Here all times continue one stream."""
        return itertools.repeat(next(self.each(np.array(ensemble))), times.size)

    def by_name(self, state: int, names: Sequence[str]) -> Iterator[np.random.Generator]:
        """A Generator for each of these variables of one state. Here all continue one stream."""
        return itertools.repeat(next(self.each(np.array(state))), len(names))

    def of_points(self, layout: Layout, field: Field) -> list[xr.Variable]:
        """Terms whose sum numbers each point of a variable, whichever member it is of."""
        terms, stride = [], 1
        for dim in sorted(set(field.order) - {str(layout.member)}):
            terms.append(layout.label_rank([dim]) * stride)
            stride *= terms[-1].size
        return terms

    def picks(self, layout: Layout, entries: int) -> xr.Variable:
        """For every member, one of so many entries, without replacement within an ensemble."""
        member, numbers = str(layout.member), self.of_ensembles(layout)
        count = layout.batch[member]
        picks = np.array(
            [s.choice(entries, count, replace=False) for s in self.each(numbers.values)]
        )
        picks = picks[:, layout.label_rank([member]).values]
        return xr.Variable((*numbers.dims, member), picks.reshape(*numbers.shape, count))

    def each(self, numbers: Array) -> Iterator[np.random.Generator]:
        """A Generator at the start of each of these streams in turn.

        It is one object that is set anew, since making a Generator is slow. So use each before
        taking the next.
        """
        bits = np.random.Philox(key=self.key)
        shared, state = np.random.Generator(bits), bits.state
        for number in numbers.ravel().tolist():
            # The stream number is the highest of the counter's four words, which drawing never
            # reaches.
            state["state"]["counter"][-1] = number
            bits.state = state
            yield shared

    def normal(self, numbers: Array, layout: Layout) -> Array:
        """One standard normal flat state, land included, for each stream number."""
        draws = np.empty((numbers.size, layout.size))
        for row, stream in zip(draws, self.each(numbers), strict=True):
            stream.standard_normal(out=row)
        return draws.take(layout.canonical_rank, axis=1).reshape(*numbers.shape, layout.size)

    def noise(self, numbers: xr.Variable, layout: Layout, like: Fields) -> dict[str, Noise]:
        """The draws of `normal` for each field, to be made tile by tile for the fields ``like``."""
        return in_sequence(self.key, numbers, layout, like)

    def uniform(self, points: Array) -> Array:
        """A number in [0, 1) for each point number, whatever the other points are.

        Point n gets output n of the generator SplitMix64, which needs none of those before it.
        """
        # SplitMix64 steps by 2**64 over the golden ratio. The top 53 bits fill a float64.
        steps = (points.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        return (scrambled(self.key[0] + steps) >> np.uint64(11)) * 2.0**-53


def scrambled(bits: Array) -> Array:
    """The output function of SplitMix64: a bijection in which every bit affects every other."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
