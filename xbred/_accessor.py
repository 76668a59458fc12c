"""The ``.bred`` accessor: every verb as a method."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from . import plot
from ._assimilation.assimilate import assimilate
from ._assimilation.etkf import etkf
from ._breeding.breed import breed
from ._breeding.difference_vectors import difference_vectors
from ._breeding.local_dimension import local_dimension
from ._breeding.measures import dimension, norm
from ._breeding.random_vectors import random_vectors
from ._breeding.rdbv import rdbv
from ._breeding.rescaling import cycle, rescale
from ._breeding.spbv import spbv
from ._conventions.standardize import standardize
from ._files.to_restarts import to_restarts
from ._forecasting.balance import balance
from ._forecasting.ensemble import ensemble
from ._forecasting.noise import add_noise
from ._forecasting.runs import forecast, integrate
from ._lyapunov.diagnostics import growth_rate, mvl, project
from ._lyapunov.singular import singular_vectors
from ._lyapunov.spectrum import kaplan_yorke, lyapunov
from ._metadata.arguments import Labelled
from ._report.findings import report
from ._report.render import as_html, as_text
from ._verification.continuous import crps, rmse, spread, spread_error
from ._verification.differences import compare
from ._verification.events import brier, reliability
from ._verification.match import match
from ._verification.ranks import rank_histogram
from ._verification.structure import energy_score, explained_error
from ._verification.variogram import variogram_score

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Holder:
    def __init__(self, data: Labelled) -> None:
        self._held = data


def _method(
    function: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate[_Holder, Arguments], Result]:
    """A method that passes the held data first, with the function's signature and docstring."""

    @functools.wraps(function)
    def method(self: _Holder, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(self._held, *args, **kwargs)

    return method


class PlotAccessor(_Holder):
    """The figures of `xbred.plot`, as methods."""

    # mypy objects that **kwargs could hold the first argument's name, which must stay a keyword.
    snapshot = _method(plot.snapshot)  # type: ignore[arg-type]
    hovmoeller = _method(plot.hovmoeller)  # type: ignore[arg-type]
    spaghetti = _method(plot.spaghetti)  # type: ignore[arg-type]
    score = _method(plot.score)  # type: ignore[arg-type]
    spread_error = _method(plot.spread_error)  # type: ignore[arg-type]
    rank_histogram = _method(plot.rank_histogram)  # type: ignore[arg-type]
    reliability = _method(plot.reliability)  # type: ignore[arg-type]
    spectrum = _method(plot.spectrum)  # type: ignore[arg-type]
    projection = _method(plot.projection)  # type: ignore[arg-type]
    mvl = _method(plot.mvl)  # type: ignore[arg-type]
    growth = _method(plot.growth)  # type: ignore[arg-type]
    health = _method(plot.health)  # type: ignore[arg-type]


@xr.register_dataset_accessor("bred")
@xr.register_dataarray_accessor("bred")
@xr.register_datatree_accessor("bred")
class BredAccessor(_Holder):
    """Breed, perturb, assimilate and verify. ``ds.bred.spbv(...)`` is ``xbred.spbv(ds, ...)``."""

    standardize = _method(standardize)
    to_restarts = _method(to_restarts)

    integrate = _method(integrate)
    add_noise = _method(add_noise)
    ensemble = _method(ensemble)
    forecast = _method(forecast)

    etkf = _method(etkf)
    assimilate = _method(assimilate)

    breed = _method(breed)
    cycle = _method(cycle)
    rescale = _method(rescale)
    random_vectors = _method(random_vectors)
    difference_vectors = _method(difference_vectors)
    spbv = _method(spbv)
    rdbv = _method(rdbv)
    balance = _method(balance)
    norm = _method(norm)
    dimension = _method(dimension)
    local_dimension = _method(local_dimension)

    lyapunov = _method(lyapunov)
    kaplan_yorke = _method(kaplan_yorke)
    singular_vectors = _method(singular_vectors)
    project = _method(project)
    mvl = _method(mvl)
    growth_rate = _method(growth_rate)

    match = _method(match)
    rmse = _method(rmse)
    spread = _method(spread)
    spread_error = _method(spread_error)
    crps = _method(crps)
    energy_score = _method(energy_score)
    explained_error = _method(explained_error)
    variogram_score = _method(variogram_score)
    rank_histogram = _method(rank_histogram)
    brier = _method(brier)
    reliability = _method(reliability)
    compare = _method(compare)

    @property
    def plot(self) -> PlotAccessor:
        """Figures: ``ds.bred.plot.snapshot()`` is ``xbred.plot.snapshot(ds)``."""
        return PlotAccessor(self._held)

    def __repr__(self) -> str:
        return as_text(report(self._held))

    def _repr_html_(self) -> str:
        return as_html(report(self._held))
