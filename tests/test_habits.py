"""People's habits: NumPy constants, map coordinates, exports, variables."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import quatjax as qj

from assertions import close

pytestmark = pytest.mark.usefixtures("jax_defaults")
PLACE = np.array([458000.25, 5429000.125, 160.5])
POSE = np.r_[1.0, 0, 0, 0, PLACE]


@pytest.mark.parametrize("use", ["fresh", "after jit", "jitted", "with a branch"])
def test_the_checker_takes_numpy_constants(use):
    weights, factor, order = np.array([1.1, 2, 3]), np.array(0.7), np.array([2, 0, 1])

    def f(v):
        return (jnp.sin(v[order]) * weights * factor).sum()

    x, jitted = jnp.ones(3), jax.jit(f)
    if use != "fresh":
        jitted(x)
    subject = {"jitted": jitted, "with a branch": lambda v: f(v) if v[0] > 0 else -f(v)}
    assert qj.check.gradients(subject.get(use, f), x, order=1)
    # The user's own program goes on in its own mode.
    close(
        (f(x), jax.jit(jax.grad(f))(x).sum()), 4.27 * np.array([np.sin(1), np.cos(1)]), 1e-5
    )


def test_the_checker_leaves_compiled_programs_alone_if_it_can():
    jax.clear_caches()
    traces = []
    step = jax.jit(lambda x: traces.append(x) or x * 2)
    step(jnp.ones(3))
    weights = np.array([1.1, 2, 3])
    assert qj.check.gradients(lambda v: qj.from_rotvec(v * weights), jnp.ones(3), order=1)
    step(jnp.ones(3))
    assert len(traces) == 1


def graph():
    poses = np.stack([POSE, POSE])
    return qj.posegraph.PoseGraph(
        [0, 1], poses, [[0, 1]], [np.eye(7)[0]], [np.eye(6)], [1, 0]
    )


MAP_CALLS = {
    "se3.difference": lambda: qj.se3.difference(POSE, POSE),
    "se3.apply": lambda: qj.se3.apply(qj.se3.identity(), PLACE),
    "se3.from_parts": lambda: qj.se3.from_parts(qj.identity(), PLACE.tolist()),
    "se3.from_matrix": lambda: qj.se3.from_matrix(np.c_[np.eye(3), PLACE]),
    "rotate": lambda: qj.Rotation(qj.identity()).apply(PLACE),
    "align_points": lambda: qj.align_points(PLACE + np.eye(3), PLACE - np.eye(3)),
    "Pose": lambda: qj.Pose(POSE),
    "posegraph.cost": lambda: qj.posegraph.cost(graph()),
}


@pytest.mark.parametrize("name", MAP_CALLS)
def test_map_coordinates_give_one_warning_at_the_users_line(name):
    with pytest.warns(UserWarning, match=f"{name}: .*origin.*jax_enable_x64") as caught:
        MAP_CALLS[name]()
    assert [warning.filename for warning in caught] == [__file__]
    with jax.enable_x64(True):
        if name not in ("se3.from_parts",):  # a list has no say in the type
            MAP_CALLS[name]()


def test_other_large_numbers_give_no_warning(rng):
    close(
        qj.rotate(np.array([1e9, 0, 0, 0]), PLACE - PLACE.round()), PLACE - PLACE.round(), 0
    )
    cloud = 1e6 * rng.normal(size=(50, 3))
    close(qj.align_points(cloud, cloud).pose[:4], np.eye(4)[0], 1e-6)
    close(qj.between(PLACE, PLACE), np.eye(4)[0], 0)
    close(qj.posegraph.solve(graph()).poses[1], POSE, 1e-9)


def test_exported_programs_load_back(tmp_path):
    def f(turn, pose, graph, run):
        fit = qj.Alignment(pose.inverse().wxyz_xyz, run.times)
        solution = qj.posegraph.Solution(graph.poses, 0.0, 1, True)
        return (
            turn.inverse(),
            fit,
            qj.stats.PrincipalGeodesics(1.0, 2.0, 3.0),
            solution,
            graph,
        )

    x = jnp.arange(1.0, 8)
    args = (
        qj.Rotation(x[:4]),
        qj.Pose(x),
        qj.posegraph.PoseGraph(*[x] * 6),
        qj.io.Trajectory(x, x),
    )
    found = export.deserialize(export.export(jax.jit(f))(*args).serialize()).call(*args)
    assert jax.tree.structure(found) == jax.tree.structure(f(*args))
    close(tuple(jax.tree.leaves(found)), jax.tree.leaves(f(*args)), 1e-6)

    program = export.export(jax.jit(lambda turn: qj.Alignment(turn, 1.0)))(args[0])
    (tmp_path / "program").write_bytes(program.serialize())
    code = (
        "import jax, quatjax as qj\n"
        "program = jax.export.deserialize(open('program', 'rb').read())\n"
        "assert program.call(qj.Rotation([1, 2, 3, 4])).pose.wxyz[3] == 4"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.docs  # Flax is installed for the manual alone.
@pytest.mark.parametrize(("marker", "size"), [(qj.Rotation, 4), (qj.Pose, 7)])
def test_a_marker_around_a_variable_is_refused(marker, size):
    nnx = pytest.importorskip("flax.nnx")
    with pytest.raises(TypeError, match=rf"nnx\.Param\({marker.__name__}\(q\)\)"):
        marker(nnx.Param(jnp.ones(size)))
    for label in (0, None, "frozen", True, jax.ShapeDtypeStruct((size,), "float32")):
        assert jax.tree.leaves(marker(label)) == jax.tree.leaves(label)
