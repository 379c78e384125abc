import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

import quatjax as qj

import exact
import exact_matrices
from assertions import close, scipy_of, units
from marks import hard_case, long, on_each_path


@on_each_path("float64")
def test_against_scipy(on, rng):
    a, b = (scipy_of(units(rng, 9, 4)) for _ in range(2))
    first, second, degrees = a.as_matrix(), b.as_matrix(), {"degrees": True}
    close(on("matrices.from_rotvec", a.as_rotvec(**degrees), **degrees), first)
    close(on("matrices.to_rotvec", first, **degrees), a.as_rotvec(**degrees))
    close(on("matrices.to_euler", first, seq="ZXZ"), a.as_euler("ZXZ"))
    close(on("matrices.from_euler", a.as_euler("yxz"), seq="yxz"), first)
    close(on("matrices.angle", first), a.magnitude())
    close(on("matrices.angle_between", first, second), (a.inv() * b).magnitude())
    wanted = Slerp([0, 1], Rotation.concatenate([a[0], b[0]]))([0.2, 0.7]).as_matrix()
    close(on("matrices.slerp", first[0], second[0], [0.2, 0.7]), wanted)
    noisy = first + 0.2 * rng.normal(size=first.shape)
    left, _, right = np.linalg.svd(noisy)
    close(on("matrices.nearest_rotation", noisy), left @ right)


def test_the_long_way_is_that_of_the_quaternions():
    a, b = (qj.from_rotvec([0, 0, x]) for x in (-2.0, 2.0))
    halfway = qj.matrices.slerp(qj.to_matrix(a), qj.to_matrix(b), 0.5, shortest=False)
    close(halfway, np.eye(3))


@on_each_path("float32")
def test_no_rotation_gives_nan(on):
    bad = np.stack([np.diag([-1, 1, 1]), np.zeros((3, 3)), np.ones((3, 3))])
    for name in ("to_rotvec", "to_6d", "angle"):
        assert np.isnan(on(f"matrices.{name}", bad)).all()


@hard_case
@on_each_path("float32")
def test_tiny_angles_keep_their_digits_and_the_identity_has_no_slope(on):
    tiny = Rotation.from_rotvec([[0, 3e-9, 4e-9]]).as_matrix()
    close(on("matrices.angle", tiny), 5e-9, 2e-15)
    close(on("matrices.angle_between", np.eye(3), tiny), 5e-9, 2e-15)
    turned = Rotation.from_rotvec([0.3, -1, 2]).as_matrix()
    assert on("matrices.angle_between", turned, turned) == 0
    close(on.gradients("matrices.angle", np.eye(3))[0], 0, 0)
    close(np.array(on.gradients("matrices.angle_between", turned, turned)), 0, 0)


def two_derivatives(function, inputs, directions, transforms, asarray):
    def at(x, direction):
        def slope(x):
            return transforms.jvp(function, (x,), (direction,))

        firsts, seconds = transforms.jvp(slope, (x,), (direction,))
        return *firsts, seconds[1]

    mapped = transforms.vmap(at)
    mapped = jax.jit(mapped) if transforms is jax else mapped
    return [np.asarray(x) for x in mapped(asarray(inputs), asarray(directions))]


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.parametrize("name", exact_matrices.EXACT)
@pytest.mark.parametrize("framework", [long("jax"), "torch"])
@pytest.mark.parametrize("dtype", ["float32", long("float64")])
def test_two_derivatives_against_mpmath(name, framework, dtype):
    inputs, directions, wanted = exact_matrices.samples(name, dtype)
    library, tools = qj, (jax, np.asarray)
    if framework == "torch":
        torch = pytest.importorskip("torch")
        library, tools = qj.torch, (torch.func, torch.tensor)
    function = exact_matrices.quatjax_map(name, library)
    found = two_derivatives(function, inputs, directions, *tools)
    worst = exact_matrices.worst_errors(name, found, wanted)
    assert (worst <= exact.LIMITS[:3]).all(), worst


def test_from_6d_takes_half_the_operators_of_the_detour():
    torch = pytest.importorskip("torch")
    dispatch = pytest.importorskip("torch.utils._python_dispatch")

    class Counter(dispatch.TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operator, _types, args=(), kwargs=None):
            self.count += not operator.is_view
            return operator(*args, **(kwargs or {}))

    def operators(function):
        with qj.torch.fusion(False), Counter() as counter:
            function(torch.ones(4, 6, requires_grad=True)).sum().backward()
        return counter.count

    detour = operators(lambda x: qj.torch.to_matrix(qj.torch.from_6d(x)))
    assert operators(qj.torch.matrices.from_6d) <= detour / 2
