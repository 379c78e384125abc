import subprocess
import sys

import jax
import jax.numpy as jnp
from jax import export

import quatjax as qj

from assertions import close
from marks import with_jax_defaults


@with_jax_defaults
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
