"""The map in CONTRIBUTING.md holds."""

import ast
from pathlib import Path

import torchthresh as tt

PACKAGE = Path(tt.__file__).parent
LAYERS = [
    "remedies",
    "messages progress compiled",
    "shown twins",
    "tree",
    "arguments",
    "io",
    "processes observations",
    "pruning",
    "solvers",
    "histories",
    "distributions",
    "ancestral",
    "inference",
    "plot",
    "cli",
    "__main__ __init__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_down():
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchthresh."):
                imported = node.module.split(".")[1]
                assert imported == layer or HEIGHT[imported] < HEIGHT[layer], f"{file} imports {node.module}"


def test_no_folder_is_crowded():
    for file in PACKAGE.rglob("__init__.py"):
        assert len(list(file.parent.glob("[a-z]*.py"))) <= 15, file.parent
