"""Where the rows of a table lie: along one dimension, or in one of CF's layouts.

Chapter 9 of the CF conventions stores stations, profiles and tracks as arrays of two dimensions
(orthogonal or incomplete), or as ragged arrays (contiguous or indexed).
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .cells import numbers_of


def ragged_links(obs: xr.Dataset) -> dict[str, xr.Variable]:
    """For each dimension of stations or profiles, which of them each sample belongs to.

    A sample that belongs to none has -1.
    """
    links = {}
    for name, variable in obs.variables.items():
        samples, instances = (variable.attrs.get(f"{k}_dimension") for k in ("sample", "instance"))
        if variable.ndim != 1 or (samples or instances) not in obs.dims:
            continue
        numbers = np.nan_to_num(numbers_of(str(name), variable).values, nan=-1).astype(np.intp)
        if samples:
            index = np.repeat(np.arange(numbers.size), numbers.clip(0))
            fits, instances = index.size == obs.sizes[samples], variable.dims[0]
        else:
            index, samples = numbers.clip(-1), variable.dims[0]
            fits = index.max(initial=-1) < obs.sizes[instances]
        if not fits:
            raise ValueError(
                f"{name!r} does not fit the {obs.sizes[samples]} samples along {samples!r} and the "
                f"{obs.sizes[instances]} along {instances!r}. Pass the ragged array whole: a "
                "selection along one of them breaks the link."
            )
        links[str(instances)] = xr.Variable(samples, index)
    return links


def by_sample(variable: xr.Variable, links: dict[str, xr.Variable]) -> xr.Variable:
    """A variable of stations or profiles, repeated for each of their samples."""
    # Profiles at stations have two links: from station to profile, and from profile to sample.
    for _ in links:
        for dim in links.keys() & set(variable.dims):
            variable = variable.to_base_variable().isel({dim: links[dim].clip(0)})
            if (links[dim] < 0).any():
                variable = variable.where(links[dim] >= 0)
    return variable


@dataclass(frozen=True)
class Rows:
    """The dimensions, with their ``sizes``, whose combinations are the rows along ``dim``."""

    sizes: dict[str, int]
    dim: str
    links: dict[str, xr.Variable]

    @property
    def count(self) -> int:
        """The number of rows."""
        return math.prod(self.sizes.values())

    def column(self, variable: xr.Variable) -> xr.Variable:
        """A variable with its value for each row."""
        variable = by_sample(variable, self.links)
        if variable.dims == tuple(self.sizes) and variable.ndim == 1:
            return xr.Variable(self.dim, variable.data, variable.attrs)
        if not isinstance(variable.dtype, np.dtype):  # pandas' types have only one dimension.
            variable = xr.Variable(variable.dims, np.asarray(variable.values), variable.attrs)
        spread = variable.set_dims(self.sizes).transpose(*self.sizes)
        return xr.Variable(self.dim, spread.data.reshape(self.count), variable.attrs)
