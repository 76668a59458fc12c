"""Dynamical models: four built in, and four ways to bring your own."""

import typing as _typing

from .._common.deferred import deferred as _deferred
from ._from_jax import from_jax
from ._from_rhs import from_rhs
from ._from_step import from_step
from ._lorenz63 import Lorenz63
from ._lorenz96 import Lorenz96
from ._protocol import Model
from ._two_layer_qg import TwoLayerQG
from ._two_scale import TwoScaleLorenz96

if _typing.TYPE_CHECKING:
    from ._from_command import from_command
else:
    __getattr__, __dir__ = _deferred(__name__, "from_command", "_from_command")

__all__ = [
    "Lorenz63",
    "Lorenz96",
    "Model",
    "TwoLayerQG",
    "TwoScaleLorenz96",
    "from_command",
    "from_jax",
    "from_rhs",
    "from_step",
]
