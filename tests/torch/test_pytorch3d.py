import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from assertions import all_finite, close, scipy_of, units

pytest.importorskip("torch")

import torch

from quatjax.torch import pytorch3d as p3d


def call(name, *arguments, **options):
    tensors = (
        x if isinstance(x, str) else torch.tensor(np.array(x, float)) for x in arguments
    )
    return getattr(p3d, name)(*tensors, **options).numpy()


def test_conversions_against_scipy(rng):
    q = units(rng, 12, 4)
    turn, upper = scipy_of(q), q * np.sign(q[:, :1])
    m, v = turn.as_matrix(), turn.as_rotvec()
    close(call("quaternion_to_matrix", 3 * q), m)
    close(call("matrix_to_quaternion", m), upper)
    close(call("standardize_quaternion", 3 * q), 3 * upper)
    close(call("axis_angle_to_quaternion", v), upper)
    close(call("quaternion_to_axis_angle", upper), v)
    for name in ("axis_angle_to_matrix", "so3_exp_map", "so3_exponential_map"):
        close(call(name, v), m)
    close(call("matrix_to_axis_angle", m, fast=True), v)
    close(call("so3_log_map", m, eps=0.1, cos_bound=0.1), v)
    for convention in ("XYZ", "ZXZ", "YXZ"):
        close(call("matrix_to_euler_angles", m, convention), turn.as_euler(convention))
        close(call("euler_angles_to_matrix", turn.as_euler(convention), convention), m)
    close(call("matrix_to_rotation_6d", 2 * m), 2 * m[:, :2].reshape(-1, 6))
    close(call("rotation_6d_to_matrix", 2 * m[:, :2].reshape(-1, 6)), m)
    close(call("so3_rotation_angle", m), turn.magnitude())
    close(call("so3_rotation_angle", m, cos_angle=True), np.cos(turn.magnitude()))
    between = (turn * turn[::-1].inv()).magnitude()
    close(call("so3_relative_angle", m, m[::-1]), between)
    close(call("so3_relative_angle", m, m[::-1], cos_angle=True), np.cos(between))
    close(call("quaternion_apply", q, v[::-1]), turn.apply(v[::-1]))


def test_its_own_rules_on_length_and_sign():
    i, j = [0, 1, 0, 0], [0, 0, 1, 0]
    close(call("quaternion_raw_multiply", i, i), [-1, 0, 0, 0])
    close(call("quaternion_multiply", i, i), [1, 0, 0, 0])
    close(call("quaternion_multiply", j, i), [0, 0, 0, -1])
    close(call("quaternion_invert", [1, 2, 3, 4]), [1, -2, -3, -4])
    close(call("quaternion_apply", [2, 0, 0, 0], [1, 2, 3]), [4, 8, 12])
    long_way = [np.cos(2), 0, np.sin(2), 0]
    close(call("quaternion_to_axis_angle", long_way), [0, 4, 0])
    close(call("axis_angle_to_quaternion", [0, 4, 0]), long_way)
    close(call("quaternion_to_axis_angle", [-1, 0, 0, 0]), 0)
    close(call("matrix_to_quaternion", np.zeros((3, 3))), [0.5, 0, 0, 0])


def test_motions_are_for_row_vectors(rng):
    twist, generator = rng.normal(size=(1, 6)), np.zeros((4, 4))
    generator[:3] = np.c_[call("hat", twist[:, 3:])[0], twist[0, :3]]
    close(generator[:3, :3] @ [1, 2, 3], np.cross(twist[0, 3:], [1, 2, 3]))
    close(call("hat_inv", generator[:3, :3]), twist[0, 3:])
    close(call("se3_exp_map", twist)[0], expm(generator).T)
    close(call("se3_log_map", expm(generator).T[None]), twist)
    with pytest.raises(ValueError, match="pass its transpose"):
        call("se3_log_map", expm(generator)[None])
    with pytest.raises(ValueError, match="skew-symmetric"):
        call("hat_inv", np.eye(3))
    with pytest.raises(ValueError, match=r"`convention`.*got 'xyz'"):
        call("euler_angles_to_matrix", [0, 0, 0], "xyz")


@pytest.mark.parametrize(
    ("there", "back", "size"),
    [
        ("axis_angle_to_matrix", "matrix_to_axis_angle", 3),
        ("axis_angle_to_quaternion", "quaternion_to_axis_angle", 3),
        ("se3_exp_map", "se3_log_map", 6),
    ],
)
def test_two_derivatives_at_zero(there, back, size):
    first, second = getattr(p3d, there), getattr(p3d, back)
    zero = torch.zeros(1, size, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(first, zero)
    hessian = torch.autograd.functional.hessian(
        lambda x: second(first(x)).square().sum(), zero
    )
    close(hessian.reshape(size, size), 2 * np.eye(size))


def test_no_clamp_biases_a_small_angle():
    m = Rotation.from_rotvec([[0, 1e-6, 0]]).as_matrix()
    close(call("so3_rotation_angle", m), 1e-6, 1e-20)
    close(call("so3_relative_angle", m, m), 0, 0)


def test_rows_of_zeros_keep_training():
    zeros = torch.zeros(2, 3, 3, requires_grad=True)
    found = p3d.matrix_to_axis_angle(zeros), p3d.matrix_to_quaternion(zeros)
    slope = torch.autograd.grad(sum(x.sum() for x in found), zeros)
    all_finite([x.detach().numpy() for x in (*found, *slope)])


def test_samples_follow_the_global_seed():
    torch.manual_seed(3)
    q = p3d.random_quaternions(4000, torch.float64, "cpu").numpy()
    assert (q[:, 0] >= 0).all()
    close(q.T @ q / len(q), np.eye(4) / 4, 0.02)
    torch.manual_seed(3)
    close(p3d.random_rotations(4000, torch.float64), scipy_of(q).as_matrix())
    assert p3d.random_rotation().shape == (3, 3)


@pytest.mark.slow
def test_a_chain_compiles_whole_and_maps():
    def chain(twist):
        motion = p3d.se3_exp_map(twist)
        q = p3d.matrix_to_quaternion(motion[..., :3, :3].mT)
        turn = p3d.hat_inv(p3d.hat(p3d.quaternion_to_axis_angle(q)))
        return p3d.se3_log_map(motion)[..., 3:] + turn

    twist = torch.linspace(-1, 1, 12).reshape(2, 6)
    for form in (
        torch.compile(chain, fullgraph=True, backend="aot_eager"),
        torch.vmap(chain),
    ):
        close(form(twist), 2 * twist[:, 3:].numpy(), 1e-6)
