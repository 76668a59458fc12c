"""Each private or experimental interface of a library is taken away, as an upgrade might do."""

import runpy
import sys
from argparse import ArgumentParser
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from xbred._cli.wording import Wording
from xbred._common.evidence import is_in_memory
from xbred._common.messages import Argument
from xbred._kernels import breeding, compiler, lanes, threads, user_rhs
from xbred._tiles.chunks import reread
from xbred._tracing import llvm, ufunc_loops

STATE = xr.Dataset({"y": 1.0})
NUMBA_REMEDY = r"xbred needs numba's .* pip install 'numba"


def imported_again(module):
    """The globals of a fresh run of a kernel module, which leaves the imported one as it is."""
    source = f"{compiler.__file__.removesuffix('compiler.py')}{module}.py"
    return runpy.run_path(source, run_name=f"xbred._kernels.fresh_{module}")


def doubled(number):
    return 2 * number


def decay(t, y):
    return -np.sin(y)


def assert_steps_without_compiling(reason):
    model = xbred.models.from_rhs(decay, STATE, 0.01)
    assert "not compiled" in repr(model)
    assert reason in repr(model)
    exact = 2 * np.arctan(np.tan(0.5) * np.exp(-1))
    assert_allclose(STATE.bred.integrate(model, 1).y, exact, rtol=1e-8)
    with pytest.raises(ValueError, match=reason):
        xbred.models.from_rhs(decay, STATE, 0.01, compile=True)


@pytest.mark.parametrize("name", ["FunctionCache", "Cache._index_key", "Cache.__init__"])
def test_without_numbas_cache_kernels_are_compiled_afresh(name, monkeypatch):
    assert compiler.kernel(doubled).stats.cache_path is not None
    with monkeypatch.context() as patch:  # this numba needs the names itself when it compiles
        patch.delattr(f"numba.core.caching.{name}")
        kernel = imported_again("compiler")["kernel"](doubled)
    assert kernel(21) == 42
    assert kernel.stats.cache_path is None


def test_a_dispatcher_without_a_cache_attribute_still_runs(monkeypatch):
    compiled = numba.njit(doubled)
    monkeypatch.setattr(numba, "njit", lambda *_, **options: lambda number: compiled(number))
    assert compiler.kernel(doubled)(21) == 42


@pytest.mark.parametrize("module", ["lanes", "normals", "traced"])
@pytest.mark.parametrize("name", ["numba.extending.intrinsic", "llvmlite.ir"])
def test_a_missing_extension_api_names_a_remedy(module, name, monkeypatch):
    monkeypatch.delattr(name)
    if name in sys.modules:  # or the import would find the submodule there
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=NUMBA_REMEDY):
        imported_again(module)


def test_a_changed_code_generator_names_a_remedy(monkeypatch):
    # numba needs its context itself, so only xbred's use of it is made to fail.
    monkeypatch.setattr(lanes, "_slot", lambda context, *_: context.a_method_that_is_gone)

    @numba.njit
    def read_a_slot(array):
        lanes.load(lanes.address(array), 0)

    with pytest.raises(ImportError, match=NUMBA_REMEDY):
        read_a_slot(np.zeros(4))


def test_missing_ziggurat_tables_name_a_remedy(monkeypatch):
    monkeypatch.delattr("numba.np.random._constants.wi_double")
    with pytest.raises(ImportError, match=NUMBA_REMEDY):
        imported_again("normals")


def test_a_missing_function_type_names_a_remedy(monkeypatch):
    monkeypatch.delattr(breeding.types, "FunctionType")
    with pytest.raises(ImportError, match=NUMBA_REMEDY):
        breeding.compiled_loop.__wrapped__(np.dtype(float))


def test_without_targetoptions_a_jitted_function_is_called_from_python():
    jitted = numba.njit(lambda t, y: -y)
    jitted(0.0, np.ones(1))
    assert user_rhs.is_compiled(jitted)
    del jitted.targetoptions
    assert not user_rhs.is_compiled(jitted)
    model = xbred.models.from_rhs(jitted, STATE, 0.01, compile=False)
    assert_allclose(STATE.bred.integrate(model, 1).y, np.exp(-1), rtol=1e-8)


@pytest.mark.parametrize(
    "name",
    ["numba.core.compiler_lock.global_compiler_lock", "llvmlite.binding.create_mcjit_compiler"],
)
def test_without_the_llvm_engine_f_itself_is_called(name, monkeypatch):
    # The cache keeps the code of other tests alive, so it is passed by and not cleared.
    monkeypatch.setattr(llvm, "_engine", llvm._engine.__wrapped__)
    monkeypatch.delattr(name)
    assert_steps_without_compiling("install an older numba")


@pytest.mark.parametrize("change", ["methods", "capsule"])
def test_without_numpys_loops_f_itself_is_called(change, monkeypatch):
    monkeypatch.setattr(llvm, "ufunc_loop", ufunc_loops.ufunc_loop.__wrapped__)
    if change == "methods":  # a ufunc cannot be patched, so a bare one stands in for it
        bare = SimpleNamespace(sin=SimpleNamespace(nin=1), dtype=np.dtype, __version__="9")
        monkeypatch.setattr(ufunc_loops, "np", bare)
    else:
        monkeypatch.setattr(ufunc_loops, "_CAPSULE_NAME", b"another_layout")
    assert_steps_without_compiling("install an older NumPy")


def test_without_threadpoolctls_private_setter_the_public_one_serves(monkeypatch):
    counts = []
    library = SimpleNamespace(num_threads=4, set_num_threads=counts.append)
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    with threads.serial_blas():
        assert counts == [1]
    assert counts == [1, 4]


def test_without_xarrays_in_memory_only_dask_counts_as_lazy(monkeypatch):
    eager = xr.Variable("x", np.arange(3.0))
    lazy = eager.chunk()
    monkeypatch.delattr(xr.Variable, "_in_memory")
    assert is_in_memory(eager)
    assert not is_in_memory(lazy)


def test_without_dasks_fusion_chunks_are_kept_and_not_read_again(monkeypatch):
    lazy = xr.Variable("x", np.arange(6.0)).chunk(2) + 1
    assert reread(lazy).data.name != lazy.data.name
    with monkeypatch.context() as patch:  # dask itself needs the function to compute
        patch.delattr("dask.blockwise.optimize_blockwise")
        again = reread(lazy)
    assert again.data.name == lazy.data.name
    assert_array_equal(again, np.arange(1.0, 7.0))


@pytest.mark.parametrize(
    "names",
    [["jax.extend.core.jaxpr_as_fun"], ["jax.enable_x64", "jax.experimental.enable_x64"]],
)
def test_a_missing_part_of_jax_names_a_remedy(names, monkeypatch):
    pytest.importorskip("jax.extend.core")
    for name in names:
        monkeypatch.delattr(name, raising=False)
    with pytest.raises(ImportError, match=r"version of JAX lacks.* pip install 'jax"):
        xbred.models.from_jax(lambda now: now, STATE, dt=1)


def test_without_argparses_actions_messages_keep_their_python_form():
    parser = ArgumentParser()
    parser.add_argument("--how")
    assert Wording(parser)(Argument("how", "each")) == "--how each"
    del parser._actions
    assert Wording(parser)(Argument("how", "each")) == "how='each'"
