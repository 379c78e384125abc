"""What XLA compiles from chains of calls. These notice when its habits change."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax._backends import Role
from quatjax._backends.jax import barriers

import workloads
from assertions import close, units
from marks import long, slow

pytestmark = [pytest.mark.default_compiler, pytest.mark.usefixtures("jax_defaults")]
POSES = jax.ShapeDtypeStruct((64, 7), jnp.float32)
QUATERNIONS = jax.ShapeDtypeStruct((64, 4), jnp.float32)


def compiled(function, *arguments):
    return jax.jit(function).lower(*arguments).compile()


def work(function, arguments):
    """The arithmetic that a program does, and the length of its text."""
    program = compiled(function, *arguments)
    return np.array([program.cost_analysis()["flops"], program.as_text().count("\n")])


def growth_per_link(program, lengths=(2, 4, 12)):
    """The work of a late link over that of an early one: 1 for a linear chain."""
    early, late = np.diff([work(*program(n)) for n in lengths], axis=0)
    first, second = np.diff(lengths)
    return (late / second) / (early / first)


def wobbled(q, links):
    for _ in range(links):
        q = qj.multiply(q, 0.5 * q + 0.1)
    return q


def under_vmap(links):
    def loss(pose):
        for _ in range(links):
            pose = qj.se3.retract(pose, 0.1 * qj.se3.log(pose))
        return pose.sum()

    return jax.vmap(jax.grad(loss)), [POSES]


def under_scan(links):
    def loss(q):
        return jax.lax.scan(lambda q, _: (wobbled(q, links), None), q, length=5)[0].sum()

    return jax.grad(loss), [QUATERNIONS]


def second_derivative(links):
    def loss(q):
        for _ in range(links):
            q = qj.from_rotvec(qj.rotate(q, q[1:]))
        return q.sum()

    return jax.vmap(jax.hessian(loss)), [QUATERNIONS]


def inside_a_jitted_step(links):
    @jax.jit
    def step(q, position):
        return qj.multiply(q, qj.pure(position)), position + qj.rotate(q, position)

    def loss(q):
        position = q[:, 1:]
        for _ in range(links):
            q, position = step(q, position)
        return position.sum()

    return jax.grad(loss), [QUATERNIONS]


def through_matrices(links):
    def loss(turns):
        position = sum(qj.to_matrix(q)[..., 0] for q in turns)
        return jnp.sum(position**2)

    return jax.grad(loss), [[QUATERNIONS] * links]


def reaching(links):
    return workloads.unstacked_reaching(workloads.QUATJAX, links)


@pytest.mark.parametrize(
    "program",
    [
        under_scan,
        *map(slow, [inside_a_jitted_step, through_matrices]),
        *map(long, [reaching, under_vmap, second_derivative]),
    ],
)
def test_work_is_linear_in_the_length_of_a_chain(program):
    assert (growth_per_link(program) < 1.1).all()


@pytest.mark.slow
def test_the_work_is_far_greater_without_barriers(monkeypatch):
    """If this fails, XLA may no longer need them."""
    with_barriers = work(*reaching(3))
    monkeypatch.setattr(barriers, "_is_in_memory", lambda _: True)
    assert work(*reaching(3))[0] > 2 * with_barriers[0]


def loops(function, *arguments):
    return compiled(function, *arguments).as_text().count(" fusion(")


def test_nothing_in_memory_is_copied():
    assert loops(qj.multiply, QUATERNIONS, QUATERNIONS) == 1
    assert loops(qj.to_matrix, QUATERNIONS) == 1

    def two_products(q):
        square = qj.multiply(q, q)
        return square, qj.multiply(square, q)

    assert loops(two_products, QUATERNIONS) == 2


def test_a_jacobian_is_transposed_apart_from_its_arithmetic():
    text = compiled(jax.vmap(jax.jacfwd(qj.se3.log)), POSES).as_text()
    transposing = [x for x in text.split("\n\n") if re.search(r" (transpose|copy)\(", x)]
    assert transposing
    assert not any(" multiply(" in x for x in transposing)


@pytest.mark.parametrize("platform", ["cuda", "tpu", "cpu"])
def test_only_the_cpu_gets_barriers(platform):
    function = jax.jit(jax.grad(lambda q: wobbled(q, 2).sum()))
    module = jax.export.export(function, platforms=[platform])(QUATERNIONS).mlir_module()
    for operation in ("stablehlo.divide", "stablehlo.iota"):  # one from each primitive
        assert (operation in module) == (platform == "cpu")


def test_an_export_for_several_platforms_runs(rng):
    q, function = units(rng, 5, 4).astype(np.float32), jax.jit(lambda q: wobbled(q, 2))
    exported = jax.export.export(function, platforms=["cpu", "cuda"])(q)
    close(exported.call(q), wobbled(q, 2), 1e-6)


@pytest.mark.parametrize("role", Role)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_barrier_changes_no_number(role, dtype):
    limits = jnp.finfo(dtype)
    x = jnp.array([0.1, -0.0, np.inf, -np.inf, np.nan, limits.max, limits.tiny], dtype)
    got = jax.jit(lambda x: barriers.barrier(x[::-1], role))(x)
    got, wanted = np.asarray(got, np.float32), np.asarray(x, np.float32)[::-1]
    np.testing.assert_array_equal(got, wanted)
    assert np.signbit(got[-2])
