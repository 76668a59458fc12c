"""No package of xbred uses another's private names. `lint-imports` checks the layers."""

import ast

from tests.samples import ROOT


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr, node.lineno
        elif isinstance(node, ast.ImportFrom):
            yield from ((alias.name, node.lineno) for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            names = (item.value for item in node.args[1:2] if isinstance(item, ast.Constant))
            yield from ((name, node.lineno) for name in names)


def reaches(root):
    """Uses of a private name that another package defines, and the user's own does not."""
    trees = {
        path.relative_to(root): ast.parse(path.read_text("utf-8")) for path in root.rglob("*.py")
    }
    owners = {}
    for path, tree in trees.items():
        for name in filter(is_private, defined(tree)):
            owners.setdefault(name, set()).add(path.parts[0])
    return [
        f"{path.as_posix()}:{line} {name}"
        for path, tree in trees.items()
        for name, line in used(tree)
        if name in owners and path.parts[0] not in owners[name]
    ]


def test_there_are_no_private_reaches():
    assert reaches(ROOT / "xbred") == []


def test_a_reach_is_found(tmp_path):
    for package, code in {
        "low": "class A:\n    def _own(self): return self._own\n_LIMIT = 1",
        "high": "from ..low.code import _LIMIT\nA()._own()\ngetattr(A, '_own')",
    }.items():
        (tmp_path / package).mkdir()
        (tmp_path / package / "code.py").write_text(code)
    assert sorted(reaches(tmp_path)) == [
        "high/code.py:1 _LIMIT",
        "high/code.py:2 _own",
        "high/code.py:3 _own",
    ]
