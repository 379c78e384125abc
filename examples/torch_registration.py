"""Register a scan to a moved, noisy part of itself, with a PoseParameter and L-BFGS."""

import argparse
from pathlib import Path

import torch

import quatjax.torch as qt


def made_up_shape(count=3000):
    """Points in three blocks that are joined at right angles, with no symmetry."""
    sizes = torch.tensor([[2, 0.3, 0.4], [0.3, 1.2, 0.3], [0.4, 0.3, 0.7]]).double()
    return (torch.rand(count // 3, 3, 3, dtype=sizes.dtype) * sizes).reshape(-1, 3)


def read_vertices(path):
    rows = (line.split() for line in Path(path).read_text().splitlines())
    vertices = [[float(x) for x in row[1:4]] for row in rows if row[:1] == ["v"]]
    if not vertices:
        raise ValueError(f"{path}: no vertices; expected a Wavefront OBJ file")
    return torch.tensor(vertices, dtype=torch.float64)


def register(source, target, rounds):
    """The pose that takes `source` onto `target`, by iterated closest points."""
    pose = qt.nn.PoseParameter(qt.se3.identity(dtype=source.dtype))
    for _ in range(rounds):
        with torch.no_grad():
            nearest = target[torch.cdist(qt.se3.apply(pose(), source), target).argmin(1)]
        # New pairs are a new objective, so L-BFGS starts afresh.
        optimizer = torch.optim.LBFGS(pose.parameters(), line_search_fn="strong_wolfe")

        def cost(nearest=nearest, optimizer=optimizer):
            optimizer.zero_grad()
            value = (qt.se3.apply(pose(), source) - nearest).square().sum(-1).mean()
            value.backward()
            return value

        optimizer.step(cost)
    return pose().detach()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an OBJ file; by default a made-up shape")
    parser.add_argument("--degrees", type=float, default=25, help="of the turn to find")
    parser.add_argument("--rounds", type=int, default=60, help="of pairing the points")
    options = parser.parse_args(argv)

    torch.manual_seed(0)
    try:
        shape = read_vertices(options.file) if options.file else made_up_shape()
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    shape = shape - shape.mean(0)
    shape = shape / shape.norm(dim=1).mean()
    turn = qt.from_axis_angle(shape.new_tensor([1, 2, 3]), options.degrees, degrees=True)
    truth = qt.se3.from_parts(turn, [0.2, -0.1, 0.1])
    part = shape[torch.randperm(len(shape))[:500]]
    source = qt.se3.apply(qt.se3.inverse(truth), part + 0.005 * torch.randn_like(part))

    found = register(source, shape, options.rounds)
    print(f"rotation error: {qt.angle_between(found[:4], turn).rad2deg():.3f}°")
    print(f"translation error: {(found - truth)[4:].norm():.4f} of the shape's radius")


if __name__ == "__main__":
    main()
