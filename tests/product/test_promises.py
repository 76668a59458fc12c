"""What a release offered, and what users stored with it, must keep working."""

import argparse
import inspect
import logging
import pydoc
import re
import shutil
from pathlib import Path

import xarray as xr

import xbred
from tests.experiment.small import experiment
from tests.samples import ring
from xbred._cli import _parser

HERE = Path(__file__).parent


def signature(function):
    annotated = inspect.signature(function)
    plain = [
        parameter.replace(annotation=parameter.empty) for parameter in annotated.parameters.values()
    ]
    return str(annotated.replace(parameters=plain, return_annotation=annotated.empty))


def public_surface():
    for module in (xbred, xbred.models, xbred.plot, xbred.experiment):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(item) or name in ("Model", "Metric", "BlowUpError", "XbredWarning"):
                yield path  # users do not call these
            else:
                yield path + signature(item)
            if inspect.isclass(item):
                methods = inspect.getmembers(item, inspect.isfunction)
                yield from (f"{path}.{key}{signature(f)}" for key, f in methods if key[0] != "_")
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions[1:]:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            flag = (action.option_strings or [action.metavar])[0]
            yield f"xbred {name} {flag}{choices} = {action.default}"


def test_the_public_surface_is_pinned():
    assert list(public_surface()) == (HERE / "public_surface.txt").read_text().splitlines()


def test_nothing_else_is_public():
    for module in (xbred, xbred.models, xbred.plot, xbred.experiment):
        assert {name for name in vars(module) if name[0] != "_"} - {"conftest"} <= set(
            module.__all__
        )


def test_the_accessor_shows_the_real_signature_and_docstring():
    accessor = ring(member=2).bred
    for holder, module in ((accessor, xbred), (accessor.plot, xbred.plot)):
        for name in (name for name in dir(holder) if name[0] != "_" and name != "plot"):
            method, function = getattr(holder, name), getattr(module, name)
            assert (
                list(inspect.signature(method).parameters.values())
                == list(inspect.signature(function).parameters.values())[1:]
            )
            assert ">>>" in method.__doc__
    assert "Stochastically perturbed" in pydoc.render_doc(accessor.spbv)


def test_the_accessor_tells_what_it_found_now():
    data = ring(time=2, number=3)
    assert re.sub(" +", " ", repr(data.bred)).splitlines()[1:6] == [
        " members: number (3)",
        " state variables: X, Y",
        " state dimensions: sector (5), fast (4)",
        " batch dimensions: time (2)",
        " fast variables: Y",
    ]
    del data["Y"]
    assert "Y" not in repr(data.bred)
    assert "No state variable" in repr(xr.Dataset().bred)


def test_a_stored_result_opens_and_continues():
    vectors = xr.load_dataset(HERE / "stored/format-1/vectors.nc")
    xr.testing.assert_allclose(vectors.bred.norm().mean("member"), vectors.delta)
    model = xbred.models.TwoScaleLorenz96(K=5, J=4)
    run = ring().assign_coords(time=vectors.time).bred.integrate(model, 0.01, every=0.005)
    assert run.bred.breed(model, [0.1, 1], start=vectors).bred.spbv().sizes == vectors.sizes


def test_a_stored_run_folder_opens_and_resumes_without_work(tmp_path, caplog):
    folder = shutil.copytree(HERE / "stored/format-1/run", tmp_path / "run")
    stored, opened = (
        xr.load_dataset(HERE / "stored/format-1/scores.nc"),
        xbred.experiment.open_run(folder),
    )
    # The release's intervals were too narrow, so those are not kept.
    kept = [name for name in stored if not name.endswith("_interval")]
    xr.testing.assert_allclose(opened[kept], stored[kept])
    assert set(stored) <= set(opened)
    with caplog.at_level(logging.INFO, "xbred"):
        xr.testing.assert_identical(experiment(forecasts=4, folder=folder), opened)
    assert not caplog.records
