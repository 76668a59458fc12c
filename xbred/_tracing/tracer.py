"""Call a function once on symbols in place of numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .graph import Graph, Trace, Untraceable
from .sandbox import Sandbox
from .symbols import real_of, symbol_of, values_of


def trace(function: Callable[..., Any], time: float, state: Array) -> Trace:
    """The operations of ``function(t, y)``, which is called at this time and state.

    The trace holds for every other time and state too, since the function cannot see the values.
    """
    graph = Graph()
    terms = np.array([graph.add("state", index) for index in range(state.size)], object)
    t = symbol_of(graph, np.float64(time), graph.add("time", 0))
    y = symbol_of(graph, state.astype(np.float64), terms)
    try:
        with np.errstate(all="ignore"):
            sandbox = Sandbox(graph)
            result = sandbox.stand_in(function)(t, y)
            sandbox.check_unchanged()
            real = np.asarray(real_of(result))
            if real.shape != state.shape or real.dtype.kind not in "fiub":
                graph.refuse(f"returns {real.dtype} of the shape {real.shape}")
            slopes = values_of(result).tolist()
            if (alarm := graph.take_alarm()) is not None:
                slopes[0] = slopes[0] - alarm  # subtracting 0 keeps even the sign of a zero
    except Untraceable as error:
        raise Untraceable(graph.refusal or str(error)) from None
    except Exception as error:  # the user's code, and NumPy's, may raise anything
        reason = graph.refusal or f"cannot be traced ({type(error).__name__}: {error})"
        raise Untraceable(reason) from error
    if graph.refusal:
        raise Untraceable(graph.refusal)
    return Trace.of(graph, slopes)
