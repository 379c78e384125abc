"""Fills a module under `quatjax.torch` with the functions of its JAX twin.

Editors and type checkers read the stub beside that module, which `make stubs` writes. The
functions take their docstrings and annotations from it too, so that `help` agrees.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from quatjax.torch._adapters import ADAPTED
from quatjax.torch._calls import in_graphs


def _declarations(module: ModuleType) -> dict[str, ast.FunctionDef]:
    """Of several overloads, the last is the most general."""
    stub = Path(f"{module.__file__}i")
    # A frozen application has no stubs, and needs none.
    body = ast.parse(stub.read_text("utf-8")).body if stub.is_file() else []
    return {x.name: x for x in body if isinstance(x, ast.FunctionDef)}


def _describe(function: Callable[..., Any], declared: ast.FunctionDef) -> None:
    arguments, signature = declared.args, inspect.signature(function)
    types = {x.arg: x.annotation for x in (*arguments.args, *arguments.kwonlyargs)}
    texts = {
        k: ast.unparse(x) for k, x in (types | {"return": declared.returns}).items() if x
    }
    parameters = [
        x.replace(annotation=texts.get(k, x.empty)) for k, x in signature.parameters.items()
    ]
    function.__doc__, function.__annotations__ = ast.get_docstring(declared), {}
    vars(function)["__signature__"] = inspect.Signature(
        parameters, return_annotation=texts["return"]
    )


def mirror(home: str) -> None:
    """Functions and result types go into the module `home`, and into its `__all__`."""
    module = sys.modules[home]
    twin = importlib.import_module(home.replace(".torch", ""))
    declared, exports = _declarations(module), vars(module).setdefault("__all__", [])
    for name in twin.__all__:
        member = vars(twin).get(name)  # the markers would load JAX
        if inspect.isfunction(member):
            member = ADAPTED.get(member) or in_graphs(member)
            member.__module__ = home  # where pickle will look for it
            if name in declared:
                _describe(member, declared[name])
        elif not (isinstance(member, type) and issubclass(member, tuple)):
            continue
        setattr(module, name, member)
        exports.append(name)
