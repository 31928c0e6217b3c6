"""The map in CONTRIBUTING.md holds."""

import ast
from pathlib import Path

import torchthresh as tt
import torchthresh.models.recipes
from torchthresh.models.named import ProcessSpec
from torchthresh.models.responses import ResponseSpec
from torchthresh.models.spec import ModelSpec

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
    "models",
    "inference",
    "results",
    "api",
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


def test_no_file_uses_a_private_name_of_another():
    """Names that no file of the package defines are torch's, Pyro's, an executor's or a named tuple's."""
    trees = {file: ast.parse(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py")}
    defined = {file: private_names_defined(tree) for file, tree in trees.items()}
    ours = set().union(*defined.values()) - {"_validate_args", "_max_workers"}
    for file, tree in trees.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr"]
        used |= {given.value for call in calls for given in call.args if isinstance(given, ast.Constant)}
        assert not (used & ours) - defined[file], file


def private_names_defined(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def test_only_models_knows_the_kinds_of_model():
    kinds = {kind.__name__ for base in (ModelSpec, ProcessSpec, ResponseSpec) for kind in subclasses(base)}
    assert {"LatentSpec", "ChainSpec", "Thresholded"} <= kinds
    for layer in "inference", "results", "api", "plot", "cli":
        for file in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("torchthresh.models"):
                    assert not kinds & {each.name for each in node.names}, file


def subclasses(base):
    return [kind for child in base.__subclasses__() for kind in (child, *subclasses(child))]


def test_no_folder_is_crowded():
    for file in PACKAGE.rglob("__init__.py"):
        assert len(list(file.parent.glob("[a-z]*.py"))) <= 15, file.parent
