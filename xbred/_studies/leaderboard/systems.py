"""The four systems, and the sizes at which they are run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._breeding.fast import Fast, ScaleSeparation
from ..._kernels.arrays import Array
from ..._norms.norm import Norm
from ..._verification.variogram import variogram_score
from ...experiment._observing import Observing
from ...experiment._schemes import NAMED_SCHEMES, Scheme
from ...models import Lorenz96, TwoLayerQG, TwoScaleLorenz96, from_rhs
from ..paper import setup as paper

WILKS_TRUTH = TwoScaleLorenz96(K=8, J=32, dt=0.001)


def fast_effect(x: Array) -> Array:
    """What the fast variables take from the tendency of X, as Wilks (2005) fitted it."""
    return 0.262 + x * (1.45 + x * (-0.0121 + x * (-0.00713 + x * 0.000296)))


def wilks(time: float, x: Array) -> Array:
    """Lorenz 96 with its fast variables parametrised."""
    return np.asanyarray((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 20 - fast_effect(x))


def _schemes(fast: Fast) -> dict[str, Scheme]:
    """The schemes that every system ranks. ``fast`` is the part that SPBVs and RDBVs change."""
    return NAMED_SCHEMES | {
        "SPBV": Scheme(perturb="spbv", fast=fast),
        "RDBV": Scheme(perturb="rdbv", fast=fast),
        "noise": paper.RIVALS["noise"],
    }


def _paper(seed: int) -> dict[str, Any]:
    return {
        "model": paper.MODEL,
        "state": paper.MODEL.initial_state(rng=seed),
        "observing": paper.observing("std"),
        "schemes": _schemes("Y") | {"geometric": Scheme(norm=Norm("geometric"))},
        "variables": "X",
    }


def _lorenz96(seed: int) -> dict[str, Any]:
    return {
        "model": Lorenz96(),
        "state": Lorenz96().initial_state(rng=seed),
        "observing": Observing(error_std=1.0, every=0.05, members=40, inflation=1.04),
        "schemes": _schemes("X"),
    }


def _wilks(seed: int) -> dict[str, Any]:
    state: xr.Dataset = WILKS_TRUTH.initial_state(rng=seed)
    return {
        "model": from_rhs(wilks, state[["X"]], dt=0.005),
        "truth_model": WILKS_TRUTH,
        "state": state,
        "observing": Observing(error_std=1.0, every=0.05, members=20, inflation=1.4),
        "schemes": _schemes("X"),
        "vectors": 4,  # of the 8 directions that there are
    }


def _qg(seed: int) -> dict[str, Any]:
    model = TwoLayerQG()
    state = model.initial_state(rng=seed, spinup=150)
    observed = {"layer": [1], "x": state["x"].values[::4], "y": state["y"].values[::4]}
    return {
        "model": model,
        "state": state,
        "observing": Observing(
            error_std=0.3, every=1, members=100, inflation=1.12, select=observed
        ),
        # Waves shorter than half the domain hold about half of a bred vector's variance.
        "schemes": _schemes(ScaleSeparation(model.length / 2)),
        "norm": Norm("rms"),
        "scores": {"variogram_score": partial(variogram_score, distance=math.pi + 0.1)},
    }


@dataclass(frozen=True)
class System:
    """A twin experiment. ``arguments`` gives its model, filter and schemes for a seed.

    The other fields are arguments of `twin_experiment`, with the sizes of the preset "full".
    """

    title: str
    arguments: Callable[[int], dict[str, Any]]
    lead: float
    interval: float
    spinup: float
    forecasts: int
    choosing: int


SYSTEMS = {
    "paper": System("The paper's model", _paper, 1.5, 0.5, 25, forecasts=1000, choosing=300),
    "lorenz96": System("Lorenz 96", _lorenz96, 2, 1, 20, forecasts=2000, choosing=500),
    "wilks": System("Wilks's imperfect model", _wilks, 0.5, 0.5, 10, forecasts=2000, choosing=500),
    "qg": System("Two-layer QG", _qg, 6, 4, 40, forecasts=200, choosing=60),
}
