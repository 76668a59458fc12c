"""Run a verb on a DataTree, node by node."""

import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.messages import add_context
from .._kernels.hashing import digest_as_number
from .._metadata.durations import duration_fields
from .._metadata.roles import Roles
from .._metadata.variables import Variables

Verb = TypeVar("Verb", bound=Callable[..., Any])


def _nodes(tree: xr.DataTree) -> dict[str, xr.DataTree]:
    """All nodes, by their paths from the top of ``tree``."""
    return {"/" if node is tree else f"/{node.relative_to(tree)}": node for node in tree.subtree}


def nodes_with_state(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """The nodes that hold more than a grid, each with the coordinates that it inherits."""
    datasets = {path: node.to_dataset() for path, node in _nodes(tree).items()}
    return {path: data for path, data in datasets.items() if _holds_state(data)}


def _holds_state(data: xr.Dataset) -> bool:
    """Whether a node has anything for a verb to work on.

    Fields of durations count, and so do whole numbers along a batch dimension, since a verb may
    turn either into floats.
    """
    variables = Variables.of(data)
    batch = Roles.of(data).batch()
    has_periods = any(data[name].dtype.kind == "m" for name in duration_fields(data))
    return (
        bool(variables.state)
        or has_periods
        or any(batch & set(data[name].dims) for name in variables.whole_numbers)
    )


def _is_by_path(value: object) -> bool:
    """Whether an argument is a dict of values by the paths of nodes, such as ``"/ocean"``."""
    keys = list(value) if isinstance(value, dict) else []
    return bool(keys) and all(isinstance(key, str) and key.startswith("/") for key in keys)


def _argument_of_node(value: Any, path: str, name: str) -> Any:
    """The value of the argument ``name`` for the node at ``path``.

    A tree or a dict by path gives its entry for that node. Any other value serves all nodes.
    """
    if not isinstance(value, xr.DataTree) and not _is_by_path(value):
        return value
    paths = _nodes(value) if isinstance(value, xr.DataTree) else value
    if path not in paths:
        raise ValueError(f"{name} has no such node; it has {listing(paths)}.")
    share = paths[path]
    return share.to_dataset() if isinstance(share, xr.DataTree) else share


def _seed_of_node(rng: Any, path: str) -> Any:
    """Derive a seed from ``rng`` and a node's path, so that each node gets other noise."""
    seed = getattr(rng, "seed", rng)
    if path == "/" or not isinstance(seed, Integral | list | tuple | np.random.SeedSequence):
        return rng  # a Generator moves on by itself
    if isinstance(seed, np.random.SeedSequence):
        seed = seed.generate_state(4)
    words = " ".join(map(str, np.ravel(np.array(seed, object))))
    derived = digest_as_number(f"{words} {path}")
    # A LabelSeed stays a LabelSeed.
    return type(rng)(derived) if hasattr(rng, "seed") else derived


def _as_tree(tree: xr.DataTree, results: Mapping[str, Any]) -> Any:
    """The results in the shape of ``tree``. A tuple of results gives a tuple of trees."""
    first = next(iter(results.values()))
    if first is None:
        return None
    if isinstance(first, tuple):
        parts = [
            _as_tree(tree, {at: item[position] for at, item in results.items()})
            for position in range(len(first))
        ]
        joined = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
        # A named tuple may carry further results as attributes beside its fields.
        for name in getattr(first, "__dict__", ()):
            setattr(
                joined,
                name,
                _as_tree(tree, {at: getattr(item, name) for at, item in results.items()}),
            )
        return joined
    nodes = {}
    for path, node in _nodes(tree).items():
        if path in results:
            result = results[path]
            nodes[path] = result.to_dataset() if isinstance(result, xr.DataArray) else result
        else:
            # A node without state keeps only the dimensions that its variables use. The results of
            # its children carry the labels that they inherited, and may have changed them.
            data = node.to_dataset(inherit=False)
            used = {dim for name in data.data_vars for dim in data[name].dims}
            nodes[path] = data.drop_dims(set(data.dims) - used)
    return xr.DataTree.from_dict(nodes, name=tree.name)


def by_node(verb: Verb) -> Verb:
    """Let a verb take a DataTree as its first argument."""
    signature = inspect.signature(verb)
    first = next(iter(signature.parameters))

    @functools.wraps(verb)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        tree = args[0] if args else kwargs.get(first)
        if not isinstance(tree, xr.DataTree):
            return verb(*args, **kwargs)
        arguments, results = signature.bind(*args, **kwargs).arguments, {}
        if not (nodes := nodes_with_state(tree)):
            raise ValueError("No node of the tree holds a state variable.")
        for path in nodes:
            try:
                of_node = {
                    name: _argument_of_node(value, path, name) for name, value in arguments.items()
                }
                if "rng" in of_node and not _is_by_path(arguments["rng"]):
                    of_node["rng"] = _seed_of_node(of_node["rng"], path)
                results[path] = verb(**of_node)
            except (ValueError, TypeError) as error:
                add_context(error, f"In the node {path!r}: ")
                raise
        return _as_tree(tree, results)

    return cast(Verb, dispatch)
