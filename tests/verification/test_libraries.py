"""The scoring libraries are imported without troubling the user."""

import sys
import warnings

import pytest

from xbred._verification import libraries


def test_a_source_with_an_invalid_escape_imports_when_warnings_are_errors(tmp_path, monkeypatch):
    (tmp_path / "badly_escaped.py").write_text('FORMULA = "\\int"\n')
    monkeypatch.syspath_prepend(tmp_path)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(SyntaxError):
            __import__("badly_escaped")
        filters = list(warnings.filters)
        assert libraries._import_quietly("badly_escaped").FORMULA == r"\int"
        assert warnings.filters == filters
    del sys.modules["badly_escaped"]
