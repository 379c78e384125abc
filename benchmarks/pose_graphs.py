"""Pose graphs: the solver beside GTSAM, an optax step beside jaxlie, and a large graph."""

import argparse
import dataclasses
import resource
import sys
import tempfile
import warnings
from pathlib import Path

import gtsam
import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import optax

import quatjax as qj

from timing import finished, interleaved, machine, print_table, timed

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from pose_graph import made_up_graph


def gtsam_routes(path):
    """Levenberg-Marquardt with default settings, from the file's poses and from chordal."""
    factors, values = gtsam.readG2o(str(path), True)
    anchored = gtsam.NonlinearFactorGraph(factors)
    first = min(values.keys())
    anchored.add(
        gtsam.PriorFactorPose3(
            first, values.atPose3(first), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)
        )
    )

    def optimized(start):
        return factors.error(gtsam.LevenbergMarquardtOptimizer(anchored, start).optimize())

    return {
        "file": lambda: optimized(values),
        "chordal": lambda: optimized(gtsam.InitializePose3.initialize(anchored)),
    }


def against_gtsam(path):
    graph = qj.io.read_g2o(path)
    solution = qj.posegraph.solve(graph)
    calls, costs = {"quatjax": lambda: qj.posegraph.solve(graph)}, {}
    for name, route in gtsam_routes(path).items():
        try:
            costs[name] = route()
        except RuntimeError:  # chordal initialisation fails on indefinite information
            continue
        if costs[name] <= solution.cost * 1.0001:
            calls[name] = route
    times = interleaved(calls, seconds=0, rounds=3)
    ours = times.pop("quatjax")
    best = min(times, key=times.get, default=None)
    theirs = (
        [f"{costs[best]:.8g} ({best})", times[best], ours / times[best]]
        if best
        else ["not reached", "", ""]
    )
    return [Path(path).stem, f"{solution.cost:.8g}", solution.iterations, ours, *theirs]


def optax_steps(path):
    """Milliseconds for a whole jitted Adam step in the tangent space, in float32."""
    graph = qj.io.read_g2o(path)
    graph = jax.tree.map(
        jnp.asarray, dataclasses.replace(graph, ids=np.arange(len(graph.ids)))
    )
    adam = optax.adam(1e-3)
    riemannian = qj.optim.riemannian(adam)

    def our_step(params, state, graph):
        gradients = jax.grad(lambda p: qj.posegraph.cost(graph, p.wxyz_xyz))(params)
        updates, state = riemannian.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    def jaxlie_cost(poses, graph):
        start, end = (jaxlie.SE3(poses.wxyz_xyz[graph.edges[:, k]]) for k in (0, 1))
        r = jax.vmap(lambda z, a, b: (z.inverse() @ a.inverse() @ b).log())(
            jaxlie.SE3(graph.measurements), start, end
        )
        return 0.5 * jnp.einsum("ei,eij,ej->", r, graph.information, r)

    def jaxlie_step(poses, state, graph):
        steps, state = adam.update(jaxlie.manifold.grad(jaxlie_cost)(poses, graph), state)
        return jaxlie.manifold.rplus(poses, steps).normalize(), state

    ours, theirs = qj.Pose(graph.poses), jaxlie.SE3(graph.poses)
    calls = {
        "quatjax": finished(jax.jit(our_step), ours, riemannian.init(ours), graph),
        "jaxlie": finished(
            jax.jit(jaxlie_step),
            theirs,
            adam.init(jaxlie.manifold.zero_tangents(theirs)),
            graph,
        ),
    }
    times = interleaved(calls, seconds=3)
    return [
        Path(path).stem,
        times["quatjax"] * 1e3,
        times["jaxlie"] * 1e3,
        times["jaxlie"] / times["quatjax"],
    ]


def large_graph(count):
    with jax.enable_x64(True):
        graph, _ = made_up_graph(laps=count // 50, per_lap=50)
        qj.posegraph.solve(made_up_graph()[0])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    solution, seconds = timed(qj.posegraph.solve, graph)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(
        f"{len(graph.poses)} poses, {len(graph.edges)} edges: "
        f"converged {solution.converged} in "
        f"{solution.iterations} steps and {seconds:.1f} s; "
        f"peak memory grew by {growth:.0f} MiB"
    )
    with tempfile.TemporaryDirectory() as folder:
        qj.io.write_g2o(Path(folder, "large.g2o"), graph)
        _, seconds = timed(qj.io.read_g2o, Path(folder, "large.g2o"))
    print(f"reading its {len(graph.poses) + len(graph.edges)} lines took {seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="g2o files")
    parser.add_argument("--optax", action="store_true", help="time an optax step instead")
    parser.add_argument(
        "--generate", type=int, metavar="POSES", help="solve a made-up graph"
    )
    options = parser.parse_args()
    if not options.files and not options.generate:
        parser.error("give g2o files, or --generate")
    warnings.filterwarnings("ignore", ".*negative eigenvalues")
    print(machine(), end="\n\n")
    if options.generate:
        large_graph(options.generate)
    if options.files and options.optax:
        print_table(
            ["graph", "quatjax (ms)", "jaxlie (ms)", "speed-up"],
            map(optax_steps, options.files),
        )
    elif options.files:
        header = [
            "graph",
            "cost",
            "steps",
            "seconds",
            "GTSAM's cost (start)",
            "its seconds",
            "time ratio",
        ]
        print_table(header, map(against_gtsam, options.files))


if __name__ == "__main__":
    main()
