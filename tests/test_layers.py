"""Imports point one way."""

import ast
from pathlib import Path

import rmi_design

PACKAGE = Path(rmi_design.__file__).parent
LAYERS = [{"cli"}, {"report", "files"}, {"workflows"}, {"analysis"}, {"methods"}, {"model", "channels"}, {"gains"}]
# A result's thin conveniences import what they need when they are called.
CONVENIENCES = {"save", "export", "plot", "report", "_repr_html_"}


def depth(folder):
    return next((index for index, layer in enumerate(LAYERS) if folder in layer), len(LAYERS))


def imports(node):
    if isinstance(node, ast.ImportFrom):
        yield node
    elif not (isinstance(node, ast.FunctionDef) and node.name in CONVENIENCES):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_no_module_imports_from_a_layer_above():
    edges = set()
    for path in PACKAGE.rglob("[a-z]*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in imports(ast.parse(path.read_text(encoding="utf-8"))):
            assert node.level or not node.module.startswith("rmi_design")
            if node.level == len(parts):
                edges.add((parts[0], (node.module or "").split(".")[0]))
    assert ("workflows", "analysis") in edges
    assert [(source, target) for source, target in edges if depth(target) < depth(source)] == []
