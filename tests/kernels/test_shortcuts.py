"""Kernels that choose a way by the size or layout of their input give NumPy's answer by each."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from xbred._kernels import etkf, global_filter, normals, sums
from xbred._kernels.collector import collector_paused


@pytest.mark.parametrize("few_streams", [0, 64])
def test_numpy_and_the_kernel_make_the_same_draws(few_streams, monkeypatch):
    monkeypatch.setattr(normals, "_FEW_STREAMS", few_streams)
    key, streams = np.array([3, 2**63 + 5], np.uint64), np.array([7, 0, 2**64 - 1], np.uint64)
    outer = np.array([10, 5000]), np.array([3000, 0])
    inner = np.arange(3000), np.arange(3000)[::-1].copy()
    drawn = np.empty((3, 6000))
    normals.normals(key, streams, np.empty((3, 0), np.uint32), outer, inner, drawn)
    for row, stream in zip(drawn, streams, strict=True):
        bits = np.random.Philox(key=key, counter=np.array([0, 0, 0, stream], np.uint64))
        draws = np.random.Generator(bits).standard_normal(8000)
        assert_array_equal(row[::-1], np.concatenate([draws[10:3010], draws[5000:]]))


@pytest.mark.parametrize("part", [np.s_[:, :40], np.s_[::-2, 5:45], np.s_[:, ::2], np.s_[:1, :40]])
@pytest.mark.parametrize("length", [1, 40])
def test_row_sums_of_any_layout(part, length):
    generator = np.random.default_rng(0)
    values, factors = generator.normal(size=(6, 80)), generator.uniform(size=(1, length))
    values[1, 6] = np.nan
    values.flags.writeable = False
    rows = values[part]
    result = np.zeros((len(rows), 5))
    sums.row_sums(rows, factors, 2 * factors, 0, result)
    is_valid = ~np.isnan(rows)
    expected = np.nansum([rows**2, factors * rows**2, 2 * factors * is_valid, is_valid], axis=-1)
    assert_allclose(result[:, : sums.LAND], expected.T, rtol=1e-13)


@pytest.mark.parametrize("size", [1024, 1025])
def test_grams_of_short_and_long_states(size):
    generator = np.random.default_rng(0)
    ensembles, roots = generator.normal(size=(2, 3, size)), generator.uniform(size=(2, size))
    expected = np.einsum("cmv,cnv,cv->cmn", ensembles, ensembles, roots**2)
    assert_allclose(sums.grams(ensembles, roots), expected, atol=1e-11)


@pytest.mark.parametrize("rank", [1, 100])
def test_the_transform_is_exact_on_both_sides_of_each_switch(rank):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    for largest in np.geomspace(0.01, 10, 60):
        values = np.where(np.arange(100) < rank, np.linspace(largest, 0, 100), 0)
        matrix = etkf.transform(np.sqrt(values)[:, None] * axes, np.zeros(100))
        assert_allclose(matrix, axes.T / np.sqrt(1 + values) @ axes, rtol=0, atol=1e-14)


def test_a_global_analysis_in_parts_is_the_same_on_any_number_of_threads():
    generator = np.random.default_rng(0)
    prior, innovations = generator.normal(size=(100, 3100)), generator.normal(size=3100)
    mean = prior.mean(axis=0)
    anomalies = np.ascontiguousarray((prior - mean).T / 30)

    def analysed(count):
        states = prior.copy()
        with xbred.threads(count):
            matrix = global_filter.transform(anomalies, innovations)
            global_filter.apply_transform(states, np.arange(3100), matrix, 1.0)
        return states

    values, axes = np.linalg.eigh(np.eye(100) + anomalies.T @ anomalies)
    matrix = axes / np.sqrt(values) @ axes.T + axes / values @ axes.T @ (innovations @ anomalies)
    assert_allclose(analysed(1), mean + matrix @ (prior - mean), atol=1e-11)
    assert_array_equal(analysed(1), analysed(3))


def test_the_collector_is_left_as_it_was_found():
    with pytest.raises(ZeroDivisionError), collector_paused():
        _ = 1 / gc.isenabled()
    assert gc.isenabled()
    with collector_paused():
        with collector_paused():
            pass
        assert not gc.isenabled()
