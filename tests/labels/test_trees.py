"""Verbs on a DataTree, node by node."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xbred
from tests.product.test_every_argument import CALLS
from tests.samples import assert_close, globe


def nests(data):
    inner = data.isel(lat=slice(2, None))
    nodes = {"/outer": data, "/nests/inner": inner}
    return xr.DataTree.from_dict(
        {
            p: d if isinstance(d, xr.Dataset) else xr.Dataset({"u": d, "v": d})
            for p, d in nodes.items()
        }
    )


@pytest.mark.parametrize("verb", sorted(set(CALLS) - {"rescale-regional"}))
def test_each_node_gets_what_its_dataset_would(verb):
    data, others = CALLS[verb]
    trees = {name: nests(value) for name, value in data.items() if "." not in name}
    first, *rest = trees
    seeds = (
        {"rng": {"/outer": 0, "/nests/inner": 0}} if "rng" in others or verb == "lyapunov" else {}
    )
    result = getattr(trees[first].bred, verb)(**{n: trees[n] for n in rest} | others | seeds)
    for path in ("/outer", "/nests/inner"):
        of_node = {name: tree[path].to_dataset() for name, tree in trees.items()}
        expected = getattr(xbred, verb)(**of_node | others)
        both = (
            zip(result, expected, strict=True)
            if isinstance(result, tuple)
            else [(result, expected)]
        )
        for tree, node in both:
            if node is not None:
                assert_close(tree[path].to_dataset(), xr.merge([node]))


def test_shared_members_a_static_root_and_a_file(tmp_path):
    coupled = xr.DataTree.from_dict(
        {
            "/": xr.Dataset({"flags": ("kind", [1, 2])}, {"member": range(3)}),
            "/air": globe(member=3).drop_vars("member"),
            "/sea": globe(names=["sst"], step=30, member=3).drop_vars("member"),
        }
    )
    vectors = coupled.bred.rescale({"/air": 1.0, "/sea": 0.1})
    np.testing.assert_allclose(vectors.bred.norm()["sea/norm"], 0.1)
    states = vectors.bred.ensemble(coupled.isel(member=0, drop=True))
    assert states["sea"].sizes["member"] == 6
    assert list(states["flags"]) == [1, 2]
    states.to_netcdf(tmp_path / "tree.nc")
    xr.testing.assert_equal(xr.load_datatree(tmp_path / "tree.nc"), states)
    assert "/sea: Summary" in repr(coupled.bred)


@pytest.mark.parametrize("rng", [0, [1, 2], xbred.LabelSeed(0), np.random.SeedSequence(3)])
def test_nodes_of_one_shape_get_noise_of_their_own(rng):
    twins = xr.DataTree.from_dict({"a": globe(member=2), "b": globe(member=2)})
    noisy = twins.bred.add_noise(1.0, rng=rng)
    assert not (noisy["a/u"] == noisy["b/u"]).any()
    xr.testing.assert_identical(twins.bred.add_noise(1.0, rng=rng), noisy)


def test_errors_name_the_node_and_verbs_still_pickle():
    tree = nests(globe(member=3))
    with pytest.raises(ValueError, match="In the node '/nests/inner': truth has no such node"):
        tree.bred.crps(xr.DataTree.from_dict({"outer": globe()}))
    assert pickle.loads(pickle.dumps(xbred.crps)) is xbred.crps
