"""Imports point one way, and no folder grows past a dozen modules."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import rmi_design

PACKAGE = Path(rmi_design.__file__).parent
LAYERS = [
    *("cli", "studies", "simulation", "estimation", "design", "report", "files", "floors", "hinf published", "truth"),
    *("bounds", "lowering", "system", "model", "effects", "optimiser", "loop", "gains", "kernels", "values"),
    *("numerics", "ceilings", "errors pulse version"),
]
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("[a-z]*.py")}


def depth(module):
    return next(index for index, layer in enumerate(LAYERS) if module[0] in layer.split())


def imported(module):
    """Every module of the package that this one imports, inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("rmi_design")
            target = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            if node.level:
                yield from [target] if target in MODULES else [(*target, alias.name) for alias in node.names]


GRAPH = {module: set(imported(module)) for module in MODULES}
# The one exception, within `Design.estimator`: a design gives an estimator, and an estimator may make a design.
GRAPH["design", "design"].remove(("estimation", "estimator"))


def test_no_module_imports_from_a_layer_above():
    assert ("gains", "picker") in GRAPH["design", "inequality", "forward"]
    assert [(source, target) for source in GRAPH for target in GRAPH[source] if depth(target) < depth(source)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_no_folder_has_more_than_a_dozen_modules():
    assert max(Counter(module[:-1] for module in MODULES).values()) <= 12
