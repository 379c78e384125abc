"""`fit` and `pnp` beside a hand-written loop, PyPose, Theseus, OpenCV and SciPy.

Theseus and OpenCV are not among the `peers`, and are left out if they are not installed.
On a GPU only the hand-written loop stands beside ours.
"""

import argparse
import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import quatjax as qj

import devices
from small_problems import LOWER, UPPER, hand_error, hand_of, reprojection, views
from timing import (
    finished,
    in_new_process,
    interleaved,
    machine,
    peak_mebibytes,
    print_table,
    timed,
)

COUNT, SIZE = 256, 20
FLAGS = "ITERATIVE", "SQPNP"  # of OpenCV


def poses_to_fit(count=COUNT, size=SIZE):
    """In float32: a start 0.1 off in each direction, points, pixels, weights and poses."""
    rng = np.random.default_rng(0)
    points, pixels, poses = views(rng, count, size)
    start = qj.se3.retract(poses, rng.normal(0, 0.1, (count, 6)))
    weights = rng.uniform(0.5, 1.5, (count, size))
    return [np.array(x, np.float32) for x in (start, points, pixels, weights, poses)]


def weighted(pose, points, pixels, weights, library=qj):
    return reprojection(pose, points, pixels, library) * weights[..., None] ** 0.5


@jax.vmap
def by_hand(start, *data):
    """Ten Gauss-Newton steps, and a Newton step that carries the implicit gradient."""

    def rows(step, pose, data):
        return weighted(qj.se3.retract(pose, step), *data).ravel()

    def cost(step, pose, data):
        return 0.5 * (rows(step, pose, data) ** 2).sum()

    def improved(_, pose):
        jacobian = jax.jacfwd(rows)(zero, pose, fixed)
        slope = jacobian.T @ rows(zero, pose, fixed)
        return qj.se3.retract(pose, -jnp.linalg.solve(jacobian.T @ jacobian, slope))

    zero, fixed = jnp.zeros(6), jax.lax.stop_gradient(data)
    pose = jax.lax.fori_loop(0, 10, improved, start)
    hessian = jax.hessian(cost)(zero, pose, fixed)
    return qj.se3.retract(
        pose, -jnp.linalg.solve(hessian, jax.grad(cost)(zero, pose, data))
    )


def solvers(library):
    residual = functools.partial(weighted, library=library)
    return {
        "`fit`": lambda start, *data: (
            library.fit(residual, start, data, group="se3").values
        ),
        "`pnp`": lambda start, *data: library.pnp(*data, start=start).values,
        "`pnp`, no start": lambda _, *data: library.pnp(*data).values,
    }


def pose_error(solver, library, weights, start, points, pixels, poses):
    found = solver(start, points, pixels, weights)
    return (library.se3.difference(poses, found) ** 2).sum()


def compiled_step(solver, count):
    start, points, pixels, weights, poses = map(jnp.asarray, poses_to_fit(count))
    arguments = weights, start, points, pixels, poses
    step = jax.jit(jax.value_and_grad(functools.partial(pose_error, solver, qj)))
    program, seconds = timed(lambda: step.lower(*arguments).compile())
    return finished(program, *arguments), seconds, program.memory_analysis()


def in_jax(options):
    """Milliseconds for 256 poses of 20 points with the gradient, and seconds to compile."""
    named = {"by hand": by_hand} | solvers(qj)
    steps = {name: compiled_step(f, COUNT) for name, f in named.items()}
    times = interleaved({name: x[0] for name, x in steps.items()}, options.seconds)
    wanted, table = steps["by hand"][0]()[1], []
    for name, (step, seconds, _) in steps.items():
        assert np.median(abs(step()[1] / wanted - 1)) < 1e-2, name
        table.append([name, times[name] * 1e3, times[name] / times["by hand"], seconds])
    print_table(["route", "time", "over the hand-written", "compile"], table)


def tensors_to_fit(count=COUNT, size=SIZE):
    import torch

    return [devices.put(torch.tensor(x)) for x in poses_to_fit(count, size)]


def torch_step(solver, count, size=SIZE):
    import torch

    start, points, pixels, weights, poses = tensors_to_fit(count, size)
    arguments = weights.requires_grad_(), start, points, pixels, poses
    return lambda: torch.autograd.grad(pose_error(solver, qj.torch, *arguments), weights)


def growth(options):
    """In JAX, the time at 2,560 poses over that at 256, and the same for XLA's memory."""
    table = []
    for name, solver in solvers(qj).items():
        steps = [compiled_step(solver, count) for count in (COUNT, 10 * COUNT)]
        a, b = interleaved(
            dict(enumerate(x[0] for x in steps)), options.seconds, 3
        ).values()
        small, large = (x[2].temp_size_in_bytes for x in steps)
        table.append([name, b / a, large / small])
    print_table(["route", "time", "memory"], table)


def first_step(name, count, size):
    """Its seconds, and the MiB that the next adds to the peak."""
    step = torch_step(solvers(qj.torch)[name], count, size)
    return timed(step)[1], peak_mebibytes(step)


def growth_in_pytorch(options):
    """Seconds of a first step in a new process; milliseconds and MiB of a later one."""
    shapes, table = [(256, 20), (2560, 20), (25600, 20), (256, 200), (256, 2000)], []
    for name, solver in solvers(qj.torch).items():
        times = interleaved({x: torch_step(solver, *x) for x in shapes}, options.seconds, 3)
        for shape in shapes:
            first, memory = in_new_process(first_step, name, *shape)
            table.append([name, *shape, first, times[shape] * 1e3, memory])
    print_table(["route", "poses", "points", "first", "time", "memory"], table)


def cost_at(poses, data):
    poses, *data = (np.asarray(x.cpu()) for x in (poses, *data))
    return float((weighted(poses[:, None], *data) ** 2).sum() / 2)


def by_pypose(steps, *arrays):
    """It has no gradient. Its Jacobian is dense over the batch, so it gets 8 at a time."""
    import torch

    chunks = zip(*(x.split(8) for x in arrays), strict=True)
    return torch.cat([_chunk_by_pypose(steps, *x) for x in chunks])


def _chunk_by_pypose(steps, start, points, pixels, weights):
    import pypose
    import torch

    class Views(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.poses = pypose.Parameter(pypose.SE3(start[:, [4, 5, 6, 1, 2, 3, 0]]))

        def forward(self, points):
            seen = self.poses[:, None].Act(points)
            return (seen[..., :2] / seen[..., 2:] - pixels) * weights.detach()[
                ..., None
            ].sqrt()

    model = Views()
    optimizer = pypose.optim.LM(model)
    for _ in range(steps):
        optimizer.step(points)
    return model.poses.tensor().detach()[:, [6, 3, 4, 5, 0, 1, 2]]


def by_theseus(steps, start, points, pixels, weights):
    import theseus

    def error(optim_vars, aux_vars):
        pose, (points, pixels, weights) = optim_vars[0].tensor, (x.tensor for x in aux_vars)
        seen = points @ pose[..., :3].mT + pose[:, None, :, 3]
        return (
            (seen[..., :2] / seen[..., 2:] - pixels) * weights[..., None].sqrt()
        ).flatten(1)

    pose = theseus.SE3(tensor=qj.torch.se3.to_matrix(start)[:, :3], name="pose")
    given = [theseus.Variable(x) for x in (points, pixels, weights)]
    objective = theseus.Objective()
    objective.add(theseus.AutoDiffCostFunction([pose], error, 2 * SIZE, aux_vars=given))
    layer = theseus.TheseusLayer(
        theseus.LevenbergMarquardt(objective, max_iterations=steps)
    )
    found = layer.forward(optimizer_kwargs={"backward_mode": "implicit"})[0]["pose"]
    return qj.torch.se3.from_parts(qj.torch.from_matrix(found[..., :3]), found[..., 3])


def in_pytorch(options):
    """The same in eager PyTorch. A peer takes the fewest steps that reach our cost."""
    import torch

    start, *data, poses = tensors_to_fit()
    named = solvers(qj.torch)
    least = cost_at(named["`fit`"](start, *data), data)
    calls = {name: torch_step(solver, COUNT) for name, solver in named.items()}
    calls["`fit`, on operators"] = qj.torch.fusion(False)(torch_step(named["`fit`"], COUNT))
    error = functools.partial(pose_error, named["`fit`"], qj.torch)
    arguments = data[2].clone().requires_grad_(), start, *data[:2], poses
    compiled, transformed = torch.compile(error), torch.func.grad(error)
    calls["`fit`, under `torch.func.grad`"] = lambda: transformed(*arguments)
    calls["`fit`, under `torch.compile`"] = lambda: compiled(*arguments).backward()
    for name, peer in {"pypose": by_pypose, "theseus": by_theseus}.items():
        if importlib.util.find_spec(name) and not devices.is_gpu():
            costs = ((n, cost_at(peer(n, start, *data), data)) for n in range(2, 20))
            steps = next(n for n, cost in costs if cost <= least * (1 + 1e-4))
            solver = functools.partial(peer, steps)
            calls[f"{name}, {steps} steps"] = (
                functools.partial(solver, start, *data)
                if name == "pypose"
                else torch_step(solver, COUNT)
            )
    times = interleaved(calls, options.seconds, 3)
    table = [[name, x * 1e3, x / times["`fit`"]] for name, x in times.items()]
    print_table(["route", "time", "over `fit`"], table)


def by_opencv(flag, points, pixels):
    import cv2

    solved = [
        cv2.solvePnP(*x, np.eye(3), None, flags=flag)
        for x in zip(points, pixels, strict=True)
    ]
    return np.array([np.r_[turn, shift].ravel() for _, turn, shift in solved])


def without_a_start(options):
    """Percent of 1,000 scenes at the cost found from the true pose, and µs for each."""
    routes = {
        "JAX": jax.jit(lambda *x: qj.pnp(*x).values),
        "PyTorch": lambda *xs: qj.torch.pnp(*(x.astype("float32") for x in xs))[0].numpy(),
        "in float64": lambda *xs: qj.torch.pnp(*xs).values.float().numpy(),
    }
    if importlib.util.find_spec("cv2"):
        import cv2

        for name in FLAGS:
            routes[name] = functools.partial(by_opencv, getattr(cv2, f"SOLVEPNP_{name}"))
    table, rng = [], np.random.default_rng(0)
    for size, planar in ((n, x) for n in (6, 20, 100) for x in (False, True)):
        points, pixels, poses = views(rng, 1000, size, planar=planar, noise=0.005)
        least, row = qj.pnp(points, pixels, start=poses).cost, [size, "yes" * planar]
        calls = {k: finished(f, points, pixels) for k, f in routes.items()}
        for name, seconds in interleaved(calls, options.seconds, 3).items():
            found = calls[name]()
            if name in FLAGS:  # its own minimum is of another cost, so polish it
                start = qj.se3.from_parts(qj.from_rotvec(found[:, :3]), found[:, 3:])
                found = qj.pnp(points, pixels, start=start).values
            costs = (reprojection(found[:, None], points, pixels) ** 2).sum((1, 2)) / 2
            row.append(f"{100 * np.mean(costs <= least * 1.001):.1f}%, {seconds * 1e3:.0f}")
        table.append(row)
    print_table(["points", "planar", *routes], table)


def arm_costs(targets, starts):
    """By `fit`, and by SciPy's bounded solver."""
    ours = qj.fit(hand_error, starts, (targets,), bounds=(LOWER, UPPER))
    functions = jax.jit(hand_error), jax.jit(jax.jacfwd(hand_error))
    error, jacobian = ((lambda *x, f=f: np.asarray(f(*x))) for f in functions)
    theirs = [
        scipy.optimize.least_squares(
            error, x, jacobian, (LOWER, UPPER), args=(target,)
        ).cost
        for x, target in zip(starts, targets, strict=True)
    ]
    return np.asarray(ours.cost), np.array(theirs)


def arm(_options):
    """Of 500 targets for seven joints with limits: those at SciPy's cost, and at zero."""
    rng, table = np.random.default_rng(0), []
    with jax.enable_x64():
        for margin, is_random in ((0, False), (0.5, False), (0, True)):
            targets = hand_of(rng.uniform(LOWER - margin, UPPER + margin, (500, 7)))
            starts = rng.uniform(LOWER, UPPER, (500, 7))
            starts = starts if is_random else 0 * starts + (LOWER + UPPER) / 2
            ours, theirs = arm_costs(targets, starts)
            reach = ours <= theirs * (1 + 1e-4) + 1e-12, theirs <= ours * (1 + 1e-4) + 1e-12
            table.append([
                "some beyond the limits" if margin else "within the limits",
                "random" if is_random else "the middle",
                *(int(x.sum()) for x in (*reach, ours < 1e-12, theirs < 1e-12)),
            ])  # fmt: skip
    columns = ["`fit` at SciPy's", "SciPy at `fit`'s", "`fit` at 0", "SciPy at 0"]
    print_table(["targets", "start", *columns], table)


def main():
    sections = {
        x.__name__: x
        for x in (in_jax, in_pytorch, growth, growth_in_pytorch, without_a_start, arm)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections)
    parser.add_argument("--seconds", type=float, default=3.0, help="for each figure")
    devices.add_option(parser)
    options = parser.parse_args()
    devices.use(options.device)
    if devices.is_gpu() and options.only in ("without_a_start", "arm"):
        parser.error(f"{options.only} is for the CPU")
    default = ["in_pytorch", "in_jax"] if devices.is_gpu() else sections
    print(f"{machine()}\n")
    for name in [options.only] if options.only else default:
        print(f"## {name}\n\n{sections[name].__doc__}\n")
        sections[name](options)


if __name__ == "__main__":
    main()
