"""Rotation matrices beside RoMa, and spherical harmonics beside e3nn, in eager PyTorch.

e3nn is not among the `peers`: `pip install --no-deps e3nn opt_einsum_fx`.
"""

import argparse
import functools

import roma
import torch

import quatjax.torch as qt

import devices
from devices import normal, put
from timing import interleaved, machine, print_table

SIZES = (64, 65_536)


def rotations(count):
    return qt.to_matrix(normal(count, 4))


def vectors(*shape):
    return lambda count: normal(count, *shape)


MATRICES = {
    "from_rotvec": (roma.rotvec_to_rotmat, vectors(3)),
    "to_rotvec": (roma.rotmat_to_rotvec, rotations),
    "from_euler": (functools.partial(roma.euler_to_rotmat, "ZYX"), vectors(3)),
    "to_euler": (functools.partial(roma.rotmat_to_euler, "ZYX"), rotations),
    "from_6d": (lambda x: roma.special_gramschmidt(x.view(-1, 2, 3).mT), vectors(6)),
    "nearest_rotation": (roma.special_procrustes, vectors(3, 3)),
    "angle": (lambda m: roma.rotmat_to_rotvec(m).norm(dim=-1), rotations),
    "angle_between": (roma.rotmat_geodesic_distance, rotations, rotations),
    "slerp": (
        lambda a, b: roma.rotmat_slerp(a, b, a.new_full([1], 0.3))[0],
        *[rotations] * 2,
    ),
}


def with_gradient(function, arguments):
    leaves = [x.detach().requires_grad_() for x in arguments]
    cotangent = normal(*function(*leaves).shape)
    return lambda: torch.autograd.grad(function(*leaves), leaves, cotangent)


def matrices(options):
    """Microseconds for a value and its gradient. Ratios are RoMa's over ours."""
    table = []
    for name, (theirs, *makers) in MATRICES.items():
        extra = {"t": 0.3} if name == "slerp" else {"seq": "ZYX"} if "euler" in name else {}
        ours, row = functools.partial(getattr(qt.matrices, name), **extra), [name]
        for count in SIZES:
            arguments = [make(count) for make in makers]
            gaps = (ours(*arguments) - theirs(*arguments)).abs()
            assert gaps.median() < 1e-5, name
            calls = {f: with_gradient(f, arguments) for f in (ours, theirs)}
            mine, other = interleaved(calls, options.seconds).values()
            row += [mine * 1e6, other * 1e6, other / mine]
        table.append(row)
    columns = (x for count in SIZES for x in (f"{count:,} elements", "RoMa", "ratio"))
    print_table(["map", *columns], table)


def by_e3nn(q, coefficients):
    """Its axes (x, y, z) are our (y, z, x). Each degree's matrix acts on its own block."""
    from e3nn import o3

    angles = o3.quaternion_to_angles(q[..., [0, 2, 3, 1]])
    blocks = coefficients.split([1, 3, 5, 7], -1)
    turned = [x @ o3.wigner_D(k, *angles).mT for k, x in enumerate(blocks[1:], 1)]
    return torch.cat([blocks[0], *turned], -1)


def splats(options):
    """Milliseconds to turn coefficients of degree 3 in three colours."""
    table, few = [], options.splats // 10  # for e3nn needs minutes for a million matrices
    for count, shape in ((options.splats, ()), (few, (few,))):
        q, scene = put(qt.random(None, shape)), normal(count, 3, 16)
        name = f"{count:,} splats, by {'one each' if shape else 'one rotation'}"

        def ours(q=q, scene=scene):
            return qt.harmonics.rotate(q[..., None, :], scene)

        calls = {"ours": ours, "e3nn": functools.partial(by_e3nn, q, scene)}
        assert (ours() - calls["e3nn"]()).abs().median() < 1e-5
        calls["plain"] = qt.fusion(False)(ours)
        mine, *others = interleaved(calls, options.seconds, 3).values()
        table.append([name, mine * 1e3, *(x / mine for x in others)])
    print_table(["turn", "quatjax", "e3nn over ours", "plain path over ours"], table)


def degrees(options):
    """For 256 rotations: float32's error in epsilons, against float64; and milliseconds."""
    table, q = [], put(qt.random(None, 256))
    for degree in (3, 10, 20, 40):
        row, calls = [degree], {}
        for function, x in ((qt.harmonics.evaluate, q[:, 1:]), (qt.harmonics.wigner, q)):
            gap = function(x, degree) - function(x.double(), degree)
            row.append(gap.abs().max().item() / torch.finfo().eps)
            calls[function] = functools.partial(function, x, degree)
        times = interleaved(calls, options.seconds, 3).values()
        table.append([*row, *(x * 1e3 for x in times)])
    print_table(["degree", "`evaluate`, error", "`wigner`, error", "time", "time"], table)


def main():
    sections = {x.__name__: x for x in (matrices, splats, degrees)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections)
    parser.add_argument("--splats", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=float, default=1.0, help="for each figure")
    devices.add_option(parser)
    options = parser.parse_args()
    devices.use(options.device)
    print(f"{machine()}, PyTorch {torch.__version__}\n")
    torch.manual_seed(0)
    for name in [options.only] if options.only else sections:
        print(f"## {name}\n\n{sections[name].__doc__}\n")
        sections[name](options)


if __name__ == "__main__":
    main()
