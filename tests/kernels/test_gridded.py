"""The kernels for large grids, against NumPy and SciPy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from xbred._kernels import radial_basis as radial_basis_module
from xbred._kernels.eigenvalues import correlation_eigenvalues
from xbred._kernels.etkf import transform
from xbred._kernels.radial_basis import RadialBasis
from xbred._kernels.subspace import ensemble_dimension
from xbred._labels.labels import Labels
from xbred._randomness import noise
from xbred._randomness.seeds import streams_of
from xbred._state.layout import Layout
from xbred._tiles.tiling import Tiling


@pytest.mark.parametrize("longest", [2**20, 999])
def test_normals_are_numpys_from_any_tile(longest, monkeypatch):
    monkeypatch.setattr(noise, "LONGEST_DRAW", longest)
    order = np.random.default_rng(0).permutation(400)
    fields = {"b": (("y", "x"), np.zeros((300, 400))), "a": ("x", np.zeros(400))}
    data = xr.Dataset(fields, {"x": order, "y": -np.arange(300)})
    layout, streams, numbers = (
        Layout.of(Labels.of(data), ["b", "a"]),
        streams_of(3),
        np.array([0, 7]),
    )
    white = streams.noise(xr.Variable("member", numbers), layout, layout.by_field(data))["b"]
    draws = Tiling(layout.fields[0].sizes, most_points=longest).map(
        lambda out, *operands: np.copyto(out, white.draw(*operands)), *white.operands, dtype=float
    )
    expected = streams.normal(numbers, layout)[:, : 300 * 400]
    assert (abs(expected) > 3.66).sum() > 20  # the tail, which the sampler treats on its own
    assert_array_equal(draws.values.reshape(2, -1), expected)


@pytest.mark.parametrize("most_patches", [4096, 3])
@pytest.mark.parametrize("period", [None, np.array([30.0, 0])])
def test_the_radial_basis_equals_a_dense_matrix(period, most_patches, monkeypatch):
    monkeypatch.setattr(radial_basis_module, "_MOST_PATCHES", most_patches)
    generator = np.random.default_rng(0)
    points, weights = generator.uniform(0, 30, (5000, 2)), generator.uniform(size=5000)
    radial_basis = RadialBasis.of(points, period, spacing=2.0, half_width=3.0)
    nodes = radial_basis.nodes[:, :2]

    def apart(first, second):
        shifts = [0] if period is None else [-period, 0, period]
        return np.min([cdist(first, second + shift) for shift in shifts], axis=0)

    assert (
        (apart(nodes, nodes) + 9 * np.eye(len(nodes))).min()
        > 2
        >= apart(points, nodes).min(1).max()
    )
    r = np.maximum(apart(points, nodes) / 3, 1e-99)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    dense = np.select([r <= 1, r < 2], [near, far])
    dense /= dense.sum(axis=1, keepdims=True)
    coefficients, values = (
        generator.normal(size=(11, len(nodes))),
        generator.normal(size=(11, 5000)),
    )
    assert_allclose(radial_basis.to_points(coefficients), coefficients @ dense.T, atol=1e-12)
    assert_array_equal(
        radial_basis.to_points(coefficients[9:10]), radial_basis.to_points(coefficients)[9:10]
    )
    assert_allclose(radial_basis.to_nodes(values, weights), values * weights @ dense, atol=1e-12)
    assert_allclose(radial_basis.overlaps(weights).toarray(), dense.T * weights @ dense, atol=1e-12)


@pytest.mark.parametrize("spacing", [0.5, 2.5, 40.0])
def test_nodes_are_chosen_in_the_order_of_their_coordinates(spacing):
    generator = np.random.default_rng(0)
    lattice = generator.integers(0, 12, (1500, 3)).astype(float)  # with many ties and repeats
    points = lattice + generator.normal(size=lattice.shape) * 1e-13
    expected, covered = [], np.zeros(len(points), bool)
    for index in np.lexsort(lattice.T):
        if not covered[index]:
            expected.append(points[index])
            covered |= np.linalg.norm(points - points[index], axis=1) <= spacing
    assert_array_equal(RadialBasis.of(points, None, spacing, spacing).nodes, expected)


@pytest.mark.parametrize("members", [1, 2, 3, 20, 64])
@pytest.mark.parametrize("rank", [1, 3, 100])
def test_correlation_eigenvalues_are_lapacks(members, rank):
    vectors = np.random.default_rng(0).normal(size=(70, members, rank))
    vectors[1::4] = vectors[1::4, :1] + 1e-7 * vectors[1::4]  # nearly collapsed
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    vectors[2::4, ::2] = vectors[3] = 0
    stack = vectors @ vectors.transpose(0, 2, 1)
    stack[0] = np.eye(members)
    values = correlation_eigenvalues(stack)
    assert_allclose(values, np.linalg.eigvalsh(stack), rtol=0, atol=4e-15 * members)
    assert not values[3].any()


@pytest.mark.parametrize("radius", [0.5, 3, 40, 900])
def test_every_window_has_its_own_points(radius):
    values = np.random.default_rng(0).normal(size=(5, 1300))
    values[:, 200:400] = 0
    apart = abs(np.arange(1300)[:, None] - np.arange(1300))
    inside = np.minimum(apart, 1300 - apart) <= radius
    grams = (inside @ (values[:, None] * values).reshape(25, -1).T).reshape(-1, 5, 5)
    dimensions = xr.DataArray(values, dims=("member", "sector")).bred.local_dimension(radius)
    assert_allclose(dimensions, ensemble_dimension(grams), rtol=1e-9)


@pytest.mark.parametrize("size", [0.05, 0.2, 1, 2.4, 30])
@pytest.mark.parametrize("count", [5, 200])
def test_each_way_to_the_transform(size, count):
    anomalies = np.random.default_rng(0).normal(size=(count, 20))
    anomalies *= (size / np.linalg.norm(anomalies.T @ anomalies)) ** 0.5
    values, axes = np.linalg.eigh(anomalies.T @ anomalies)
    expected = axes / np.sqrt(1 + values) @ axes.T
    assert_allclose(transform(anomalies, np.zeros(count)), expected, atol=1e-14)
