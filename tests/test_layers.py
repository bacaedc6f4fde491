"""Imports run downwards only, and users' text is never run."""

import ast

import symspn
from tests.helpers import ROOT

LAYERS = [
    "errors",
    "interrupts",
    "progress",
    "typed",
    "calculus",
    "model",
    "statespace",
    "symbolic",
    "numeric",
    "printing",
    "analysis",
    "formats",
    "display",
    "cli",
]
MODULES = {path: ast.parse(path.read_text()) for path in (ROOT / "symspn").rglob("*.py")}


def test_imports_run_downwards():
    for path, tree in MODULES.items():
        layer = path.relative_to(ROOT / "symspn").parts[0].removesuffix(".py")
        for node in ast.walk(tree):
            if layer in LAYERS and isinstance(node, ast.ImportFrom) and node.module.startswith("symspn."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), (path, node.module)


def test_nothing_evaluates_text():
    for path, tree in MODULES.items():
        used = {getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(tree)}
        assert not used & {"eval", "exec", "sympify", "lambdify", "parse_expr"}, path


def test_every_public_name_loads():
    assert all(getattr(symspn, name).__name__ == name for name in symspn.__all__)
