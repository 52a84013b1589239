"""A class's options, read from its source. Importing it would import torch, which takes seconds."""

import ast
from importlib.util import find_spec
from pathlib import Path


def _class(module: str, name: str) -> tuple[ast.ClassDef, ast.FunctionDef]:
    package, *inner = module.split(".")
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    tree = ast.parse(Path(spec.origin).parent.joinpath(*inner).with_suffix(".py").read_text(encoding="utf-8"))
    found = next(node for node in tree.body if isinstance(node, ast.ClassDef) and node.name == name)
    return found, next(
        node for node in found.body if isinstance(node, ast.FunctionDef) and node.name == "__init__"
    )


def option_names(module: str, name: str) -> list[str]:
    _, constructor = _class(module, name)
    _, *names = (argument.arg for argument in constructor.args.args + constructor.args.kwonlyargs)
    return names


def stand_in(module: str, name: str) -> type:
    """An empty class with the same docstring and named arguments, whose types must be built in."""
    found, constructor = _class(module, name)
    constructor.args.kwarg, constructor.body = None, [ast.Pass()]
    made: dict[str, object] = {"__doc__": ast.get_docstring(found), "__module__": __name__}
    exec(ast.unparse(constructor), {"__name__": __name__}, made)
    return type(f"{name}Options", (), made)  # under the same name, the parser would look the real one up
