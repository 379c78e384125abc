import ast
import functools
import inspect
import io
import operator
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

import quatjax as qj

from assertions import close
from catalogue import CASES, public_functions

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


def test_every_function_is_mirrored_and_described_for_pytorch():
    for name in public_functions():
        ours, twin = (operator.attrgetter(name)(x) for x in (qt, qj))
        prose, example = inspect.getdoc(ours).split("Examples:")
        assert inspect.getdoc(twin).startswith(prose)
        assert "qt." in example
        assert not re.search(r"\b(qj|jax|jnp)\.", example), name
        assert "Tensor" in inspect.signature(ours).return_annotation
    assert str(inspect.signature(qt.random)).count("key: 'Key'") == 1
    assert inspect.signature(qt.se3.identity).parameters["device"].default is None


@pytest.mark.slow
def test_the_stubs_are_current():
    """If this fails, run `make stubs`. Numbers may differ in their last digit."""

    def content(text):
        kept = (ast.FunctionDef, ast.Assign, ast.Expr)
        code = "".join(ast.unparse(x) for x in ast.parse(text).body if isinstance(x, kept))
        number = r"-?\d+\.\d*"
        return re.sub(rf"{number}|\s", "", code), list(map(float, re.findall(number, code)))

    import write_stubs  # which needs PyTorch

    stubs = write_stubs.stubs()
    assert set(stubs) == set(Path(qt.__file__).parent.rglob("*.pyi"))
    for path, text in stubs.items():
        (words, numbers), wanted = content(path.read_text("utf-8")), content(text)
        assert words == wanted[0], path
        close(numbers, wanted[1], 2e-4)


def test_agreement_with_roma(rng):
    roma = pytest.importorskip("roma")
    source, target = torch.tensor(rng.normal(size=(2, 6, 10, 3)))
    weights = torch.tensor(rng.random((6, 10)))
    turn, shift, scale = roma.rigid_points_registration(
        source, target, weights, compute_scaling=True
    )
    pose, found = qt.align_points(source, target, weights, scale=True)
    close((qt.to_matrix(pose[:, :4]), pose[:, 4:], found), (turn, shift, scale))
    close(
        qt.to_matrix(qt.align_vectors(source, target)),
        roma.rigid_vectors_registration(source, target),
    )


@pytest.mark.slow
def test_nothing_but_wrap_imports_jax():
    code = """
import sys
sys.modules["jax"] = None
import pickle, torch, quatjax.torch as qt
for call in pickle.load(sys.stdin.buffer):
    call()
q = qt.stats.sample_normal(0, qt.random(1), torch.eye(3))
qt.kinematics.angular_velocity(lambda t: qt.slerp(qt.identity(), q, t), 0.5)
qt.nn.PoseHead(3).loss(torch.ones(3), qt.nn.PoseParameter(qt.se3.identity())(), group="T")
qt.check.assert_gradients(qt.to_rotvec, qt.symmetry_group("C1"))
assert qt.check.sweep(qt.exp, "rotvec", order=1).ok
"""

    def call_of(case):
        deferred = functools.partial(functools.partial, operator.attrgetter(case.name)(qt))
        return case.adapted(deferred)(*map(torch.tensor, case.batch(2)), **case.options)

    calls = pickle.dumps(list(map(call_of, CASES)))
    result = subprocess.run([sys.executable, "-c", code], input=calls, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_functions_and_the_models_that_hold_them_can_be_saved():
    for name in public_functions():
        function = operator.attrgetter(name)(qt)
        assert pickle.loads(pickle.dumps(function)) is function
    model, file = qt.nn.RotationHead(3), io.BytesIO()
    model.criterion = qt.losses.geodesic
    torch.save(model, file)
    file.seek(0)
    assert torch.load(file, weights_only=False).criterion is qt.losses.geodesic
