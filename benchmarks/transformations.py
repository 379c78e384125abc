"""The sections of `pytorch.py` that time `torch.func`, double backward and sets."""

import functools
from types import SimpleNamespace

import roma
import torch
from torch.func import grad, hessian, jacrev, jvp, vmap

import quatjax.torch as qt

import peers
from agreement import milliseconds
from devices import normal, put
from timing import print_table, summarize

SIZES = (256, 65_536)
ROMA = SimpleNamespace(**peers.ROMA)


def residual(library, step, q, point):
    """A program of four calls: turn a rotation, and read it in two ways."""
    turned = library.multiply(q, library.from_rotvec(step))
    return library.rotate(turned, point) + library.to_rotvec(turned)


def cost(program):
    return lambda *arguments: program(*arguments).square().sum()


def forward_mode(program, step, *rest):
    return jvp(lambda x: program(x, *rest), (step,), (torch.ones_like(step),))


def double_backward(program, step, *rest):
    step = step.detach().requires_grad_()
    (slope,) = torch.autograd.grad(cost(program)(step, *rest), step, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), step)


TRANSFORMATIONS = {
    "jvp": forward_mode,
    "vmap(grad)": lambda program, *at: [vmap(grad(cost(program)))(*at)],
    "vmap(jacrev)": lambda program, *at: [vmap(jacrev(program))(*at)],
    "vmap(hessian)": lambda program, *at: [vmap(hessian(cost(program)))(*at)],
    "double backward": double_backward,
}


def transformed(transformation, program, count):
    step, point = 0.3 * normal(count, 3), normal(count, 3)
    q = qt.from_rotvec(0.3 * normal(count, 3))
    theirs = functools.partial(residual, ROMA)
    return [
        functools.partial(transformation, program, step, q, point),
        functools.partial(transformation, theirs, step, q.roll(-1, -1), point),
    ]


def with_gradient(function, *arguments):
    """A call that returns the results of `function`, and the gradients of their sum."""
    leaves = [x.requires_grad_() for x in arguments]

    def call():
        results = function(*leaves)
        gradients = torch.autograd.grad(sum(x.sum() for x in results), leaves)
        return *(x.detach() for x in results), *gradients

    return call


def noisy_pairs(*shape):
    source = normal(*shape, 3)
    poses = normal(*shape[:-1], 1, 7)
    return source, qt.se3.apply(poses, source) + 0.1 * normal(*shape, 3)


def aligned_points(*shape):
    def ours(source, target):
        pose = qt.align_points(source, target).pose
        return qt.to_matrix(pose[..., :4]), pose[..., 4:]

    pairs = noisy_pairs(*shape)
    return [with_gradient(f, *pairs) for f in (ours, roma.rigid_points_registration)]


def weighted_similarity(*shape):
    def ours(source, target, weights):
        pose, scale = qt.align_points(source, target, weights, scale=True)
        return qt.to_matrix(pose[..., :4]), pose[..., 4:], scale

    theirs = functools.partial(roma.rigid_points_registration, compute_scaling=True)
    arguments = *noisy_pairs(*shape), 0.5 + put(torch.rand(shape))
    return [with_gradient(f, *arguments) for f in (ours, theirs)]


def aligned_vectors(*shape):
    def ours(source, target):
        return [qt.to_matrix(qt.align_vectors(source, target))]

    def theirs(source, target):
        return [roma.rigid_vectors_registration(source, target)]

    pairs = noisy_pairs(*shape)
    return [with_gradient(f, *pairs) for f in (ours, theirs)]


def chordal_mean(sets, count):
    def ours(q):
        return [qt.to_matrix(qt.stats.chordal_mean(q))]

    def theirs(q):
        matrices = roma.unitquat_to_rotmat(roma.quat_normalize(q.roll(-1, -1)))
        return [roma.special_procrustes(matrices.sum(0))]

    samples = qt.from_rotvec(0.5 * normal(count, sets, 3))
    return [with_gradient(f, samples) for f in (ours, theirs)]


def beside_roma(options, rows):
    """`rows` holds functions that return our call and RoMa's."""
    table = []
    for name, build in options.chosen(rows).items():
        torch.manual_seed(0)
        ours, theirs = milliseconds(name, build(), options.seconds)
        table.append([name, ours, theirs, theirs / ours])
    print_table(["row", "quatjax", "RoMa", "ratio"], table)
    summarize("ratio", [row[3] for row in table])


def transformations_of(program):
    return {
        f"{name} at {count:,}": functools.partial(transformed, way, program, count)
        for name, way in TRANSFORMATIONS.items()
        for count in SIZES
    }


def derivatives(options):
    """Milliseconds for derivatives of four calls, and for align_points on 16 points."""
    alignments = {
        f"align_points at {count:,}": functools.partial(aligned_points, count, 16)
        for count in SIZES
    }
    beside_roma(options, transformations_of(functools.partial(residual, qt)) | alignments)


def fused_derivatives(options):
    """Milliseconds for the same derivatives, with the four calls in one qt.fuse."""
    program = qt.fuse("(3),(4),(3)")(functools.partial(residual, qt))
    beside_roma(options, transformations_of(program))


def sets(options):
    """Milliseconds for a function of sets and its gradient, as sets × points."""
    kinds = {
        "align_points": aligned_points,
        "weighted, with a scale": weighted_similarity,
        "align_vectors": aligned_vectors,
        "chordal_mean": chordal_mean,
    }
    shapes = (1, 256), (1, 65_536), (256, 32), (65_536, 8)
    rows = {
        f"{name}, {count:,} × {size:,}": functools.partial(kind, count, size)
        for name, kind in kinds.items()
        for count, size in shapes
    }
    beside_roma(options, rows)
