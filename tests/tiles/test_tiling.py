"""The engine that maps and sums over tiles, against plain xarray."""

import threading

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xbred
from xbred._tiles.tiling import Tiling, map_cases, one_by_one


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 60), st.data())
def test_tiles_cover_every_value_once(shape, most, data):
    values = xr.Variable(
        list("abc")[: len(shape)], np.arange(np.prod(shape), dtype=float).reshape(shape)
    )
    points = dict(list(values.sizes.items())[data.draw(st.integers(0, len(shape))) :])
    tiling = Tiling(points, data.draw(st.sets(st.sampled_from(values.dims))), most, 2 * most)
    assert tiling.map(lambda out, tile: np.negative(tile, out=out), values).equals(-values)
    sums = tiling.sum(lambda tile: tiling.rows(tile).sum(axis=1), values, out={})
    assert sums.equals(values.sum(list(points)))


@pytest.mark.parametrize("chunks", [None, {"time": 2, "x": 3}, {"time": (2, 0, 3)}])
@pytest.mark.parametrize("most_cases", [0, 4, 100])
def test_whole_cases_are_broadcast_and_may_change_their_size(chunks, most_cases, no_compute):
    values = xr.Variable(("x", "time"), np.arange(35.0).reshape(7, 5) ** 2)
    factors = xr.Variable("delta", [1.0, 2.0, 3.0])
    with no_compute():
        result = map_cases(
            lambda out, rows, factor: np.multiply(np.diff(rows), factor[..., None], out=out),
            values.chunk(chunks) if chunks else values,
            factors,
            core=["x"],
            out={"x": 6},
            dtype=float,
            most_cases=most_cases,
        )
    assert (result.chunks is None) == (chunks is None)
    assert result.equals(((values[1:] - values[:-1]) * factors).transpose("time", "delta", "x"))


def test_one_by_one_stays_on_the_calling_thread_and_stops_at_ctrl_c():
    calls = []

    def record(out, numbers):
        calls.append((threading.get_ident(), numbers.tolist()))
        if len(calls) == 2:
            raise KeyboardInterrupt

    numbers = xr.Variable("case", np.arange(8))
    with xbred.threads(4), pytest.raises(KeyboardInterrupt):
        map_cases(record, numbers, out={}, dtype=float, most_cases=2, schedule=one_by_one)
    assert calls == [(threading.get_ident(), [0, 1]), (threading.get_ident(), [2, 3])]
