"""Every code block in the README, the manual, the docstrings and the notebooks runs."""

import ast
import doctest
import importlib
import operator
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import quatjax as qj

from catalogue import public_functions
from marks import long

pytestmark = pytest.mark.docs
ROOT = Path(__file__).parents[2]
NUMBER = re.compile(r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?")
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _as_users_have_it(jax_defaults, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


class ToFourDigits(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        texts = ["".join(NUMBER.sub("#", x).split()) for x in (want, got)]
        numbers = [[float(n) for n in NUMBER.findall(x)] for x in (want, got)]
        return texts[0] == texts[1] and np.allclose(*numbers, rtol=0, atol=1e-4)


FILES = [x for x in sorted(ROOT.glob("quatjax/**/*.py*")) if x.suffix in (".py", ".pyi")]


def is_mirrored(path):
    """The stubs of `quatjax.torch` have the same examples, and compile far less."""
    top = path.relative_to(ROOT / "quatjax").parts[0].removesuffix(".py")
    return top in (
        *("_geometry", "_solver", "distributions", "harmonics", "kinematics", "losses"),
        *("matrices", "spline", "stats"),
    )


@pytest.mark.parametrize(
    "path",
    [long(x) if is_mirrored(x) else x for x in FILES if ">>>" in x.read_text("utf-8")],
    ids=lambda x: x.relative_to(ROOT).as_posix(),
)
def test_docstrings(path):
    names = {"qj": qj, "jax": jax, "jnp": jnp, "np": np, "Path": Path}
    if "torch" in path.relative_to(ROOT).parts:
        if path.suffix == ".pyi":  # a stub needs no JAX
            names = {"np": np, "Path": Path, "quatjax": qj}
        names |= {"torch": importlib.import_module("torch"), "qt": qj.torch}
    runner, parser = doctest.DocTestRunner(ToFourDigits()), doctest.DocTestParser()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text, name = ast.get_docstring(node) or "", getattr(node, "name", path.stem)
            runner.run(parser.get_doctest(text, names, name, str(path), 0))
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda x: x.name
)
def test_pages(page, capsys):
    """A page's blocks share their names. A `text` block right after one is its output."""
    names = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text("utf-8"), re.S
    ):
        Path("example.py").write_text(code, "utf-8")  # the checker quotes lines
        exec(compile(code, "example.py", "exec"), names)
        printed = capsys.readouterr().out
        assert shown or page.name != "README.md"
        assert not shown or ToFourDigits().check_output(shown, printed, 0), printed


def test_every_public_function_has_an_example():
    assert [
        name
        for name in public_functions()
        if ">>>" not in operator.attrgetter(name)(qj).__doc__
    ] == []


@pytest.mark.long
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem
)
def test_notebooks(path, tmp_path):
    assert '"output_type"' in path.read_text("utf-8"), (
        "store it with its outputs: make notebooks"
    )
    scripts = Path(sys.executable).parent
    environment = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    command = [scripts / "jupyter-execute", shutil.copy(path, tmp_path)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
