"""Write the stubs of `quatjax.torch` from the JAX functions' signatures and docstrings.

Each example is put into PyTorch's terms and run, so that it shows its true output.
"""

import ast
import contextlib
import doctest
import functools
import importlib
import inspect
import io
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import numpy as np
import torch

import quatjax
import quatjax.torch as qt

TYPES = {"ArrayLike": "TensorLike", "Array": "Tensor", "DTypeLike": "torch.dtype"}
SPELLINGS = {
    "qj.": "qt.",
    "qt.io.": "quatjax.io.",
    "jax.random.key(0)": "torch.Generator()",
    "np.r_[np.eye(3), -np.eye(3)]": "torch.cat([torch.eye(3), -torch.eye(3)])",
    "np.eye": "torch.eye",
    "np.pi": "torch.pi",
    "np.degrees": "torch.rad2deg",
    ".round(1)": ".round(decimals=1)",
}
# ruff removes those that a stub does not use.
IMPORTS = """
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

import torch
from numpy.typing import NDArray
from torch import Tensor

from quatjax._solver.dense.arguments import RowLoss
from quatjax._api.arguments import Frame, Shape
from quatjax._geometry.frames import Layout
from quatjax._geometry.registry import GroupName
from quatjax.harmonics._coupling import Convention
from quatjax.torch._types import Device, Key, TensorLike
"""
WRITTEN_BY_HAND = {
    "fuse": "quatjax.torch._fuse.function",
    "fusion": "quatjax.torch._fusion",
    "wrap": "quatjax.torch._bridge",
    "Alignment": "quatjax",
    "Fit": "quatjax",
    "Preintegration": "quatjax.kinematics",
    "Robot": "quatjax.kinematics",
    "PrincipalGeodesics": "quatjax.stats",
}


def example_in_torch(text):
    names, lines = (
        {"qt": qt, "quatjax": quatjax, "torch": torch, "np": np, "Path": Path},
        [],
    )
    for example in doctest.DocTestParser().get_examples(text):
        source = functools.reduce(
            lambda x, y: x.replace(*y), SPELLINGS.items(), example.source
        )
        source = re.sub(r"np\.diag\((\[.*?\])\)", r"torch.tensor(\1).diag()", source)
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(source, "<example>", "single"), names)
        first, *rest = source.splitlines()
        shown = re.sub(r"-(0\.0*)(?!\d)", r" \1", output.getvalue())  # the sign is noise
        shown = re.sub(r"(?<=[\[(]) +|(?<=\S ) +", "", shown)
        lines += [f">>> {first}", *(f"... {x}" for x in rest), *shown.splitlines()]
    return "\n".join(lines)


def docstring_of(function):
    prose, _, example = inspect.getdoc(function).partition("Examples:\n")
    text = f"{prose}Examples:\n{textwrap.indent(example_in_torch(example), '    ')}\n"
    return f'    """{textwrap.indent(text, "    ").lstrip()}    """'


@functools.cache
def definitions_in(file):
    body = ast.parse(Path(file).read_text("utf-8")).body
    return [x for x in body if isinstance(x, ast.FunctionDef)]


def declarations_of(name, function, mirrored):
    file = inspect.unwrap(function).__code__.co_filename
    found = [x for x in definitions_in(file) if x.name == name]
    for node in found[:-1] or found:  # its overloads, if it has any
        arguments = ast.unparse(node.args).replace("key: Array", "key: Key")
        if "device" in inspect.signature(mirrored).parameters:
            arguments += ", *, device: Device = None"
        head = f"def {name}({arguments}) -> {ast.unparse(node.returns)}:"
        head = re.sub(r"\w+", lambda word: TYPES.get(word[0], word[0]), head)
        yield "@overload\n" * (len(found) > 1) + f"{head}\n{docstring_of(function)}\n"


def stub_of(module):
    twin = importlib.import_module(module.__name__.replace(".torch", ""))
    imports, functions = [], []
    for name in sorted(module.__all__):
        if name in WRITTEN_BY_HAND or inspect.ismodule(getattr(module, name)):
            imports.append(
                f"from {WRITTEN_BY_HAND.get(name, module.__name__)} import {name}"
            )
        else:
            functions += declarations_of(name, getattr(twin, name), getattr(module, name))
    return "\n".join(
        [
            "# Written by `make stubs`. Change the JAX twin, and not this file.",
            f'"""{(module if module is qt else twin).__doc__}"""',
            IMPORTS,
            *imports,
            f"\n__all__ = {sorted(module.__all__)}\n",
            *functions,
        ]
    )


def stubs():
    """The text of each stub, by its path, before ruff has tidied it."""
    torch.set_printoptions(sci_mode=False)
    try:
        # Some examples write a file.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            return {
                Path(f"{module.__file__}i"): stub_of(module)
                for name, module in list(sys.modules.items())
                if name.startswith(qt.__name__)
                and "_mirror(__name__)" in inspect.getsource(module)
            }
    finally:
        torch.set_printoptions(profile="default")


def main():
    written = stubs()
    for path, text in written.items():
        path.write_text(text, "utf-8")
    for command in (["check", "--fix-only"], ["format"]):
        subprocess.run([sys.executable, "-m", "ruff", *command, "-q", *written], check=True)


if __name__ == "__main__":
    main()
