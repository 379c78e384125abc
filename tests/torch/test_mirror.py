import io
import operator
import pickle
import subprocess
import sys

import pytest

import quatjax as qj

from assertions import close
from catalogue import CASES, public_functions

torch = pytest.importorskip("torch")
qt = qj.torch
pytestmark = pytest.mark.usefixtures("seeded_torch")


def test_every_function_is_mirrored():
    for name in public_functions():
        assert (
            operator.attrgetter(name)(qt).__doc__ == operator.attrgetter(name)(qj).__doc__
        )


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
for function, arguments in pickle.load(sys.stdin.buffer):
    function(*map(torch.tensor, arguments))
q = qt.stats.sample_normal(0, qt.random(1), torch.eye(3))
qt.kinematics.angular_velocity(lambda t: qt.slerp(qt.identity(), q, t), 0.5)
qt.nn.PoseHead(3).loss(torch.ones(3), qt.nn.PoseParameter(qt.se3.identity())(), group="T")
qt.check.assert_gradients(qt.to_rotvec, qt.symmetry_group("C1"))
assert qt.check.sweep(qt.exp, "rotvec", order=1).ok
"""
    calls = pickle.dumps([(case.bound(qt), case.batch(2)) for case in CASES])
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
