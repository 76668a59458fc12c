"""Errors carry their arguments and remedies as data, and each front end spells them."""

import pickle
from argparse import ArgumentParser

import pytest
import xarray as xr

from xbred._cli.wording import Wording
from xbred._common.messages import Argument, Remedy, add_context, arguments_of, message_of


def wording():
    parser = ArgumentParser()
    parser.add_argument("--how")
    parser.add_argument("--grid", metavar="FILE")
    return Wording(parser)


def test_a_message_is_spelled_for_python_and_for_a_command():
    remedy = Remedy("Call read(grid=...)", Argument("grid")) + Remedy(", or pass an array")
    error = ValueError(Argument("how", "each") + " lacks " + Argument("dim") + ". " + remedy + ".")
    add_context(error, "In a.nc: ")
    error = pickle.loads(pickle.dumps(error))
    assert str(error) == "In a.nc: how='each' lacks dim. Call read(grid=...), or pass an array."
    assert wording()(message_of(error)) == "In a.nc: --how each lacks dim. Pass --grid FILE."
    assert arguments_of(error) == {"how", "dim", "grid"}


def test_the_names_in_a_file_are_never_taken_for_arguments():
    vectors = xr.Dataset({"how='each'": ("member", [1.0])})
    with pytest.raises(ValueError, match="fast names") as caught:
        vectors.bred.spbv(fast="q")
    assert arguments_of(caught.value) == {"fast"}
    assert wording()(message_of(caught.value)).endswith("""are "how='each'".""")


def test_a_long_list_is_cut_short():
    vectors = xr.Dataset({f"v{number}": ("member", [1.0]) for number in range(500)})
    with pytest.raises(ValueError, match=r"'v11' and 488 more\.$"):
        vectors.bred.spbv(fast="q")
