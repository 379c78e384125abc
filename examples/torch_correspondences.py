"""Learn which correspondences to trust from the pose error alone, through `pnp`."""

import argparse

import torch
from tqdm import trange

import quatjax.torch as qt

from common import add_plot_option, save, summary

POINTS, BATCH, CUES = 32, 48, 6
WRONG = 0.3  # of the matches


def scenes(count):
    """Points, pixels, what a matcher says of each pair, the true poses, and the errors.

    A match's first two cues together tell whether it is wrong. The others mean nothing.
    """
    points = 2 * torch.rand(count, POINTS, 3) - 1
    places = torch.rand(count, 3) * 2 + torch.tensor([-1, -1, 4])
    poses = qt.se3.from_parts(qt.random(None, (count,)), places)
    seen = qt.se3.apply(poses[:, None], points)
    is_wrong = torch.rand(count, POINTS, 1) < WRONG
    errors = torch.randn(count, POINTS, 2) * torch.where(is_wrong, 0.1, 0.002)
    cues = torch.randn(count, POINTS, CUES)
    ring = torch.where(is_wrong, 2.0, 0.0) * torch.nn.functional.normalize(
        cues[..., :2], dim=-1
    )
    cues[..., :2] = ring + 0.35 * cues[..., :2]
    return points, seen[..., :2] / seen[..., 2:] + errors, cues, poses, errors.norm(dim=-1)


def draw(cues, weights, errors):
    import matplotlib.pyplot as plt

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    colours = {"c": weights, "s": 6, "norm": "log"}
    left.scatter(*cues[:, :2].T, **colours)
    left.set(xlabel="first cue", ylabel="second cue", title="what the network sees")
    dots = right.scatter(errors, weights, **colours)
    right.set(xscale="log", yscale="log", title="what it was never told")
    right.set(xlabel="error of the pixel", ylabel="learnt weight")
    right.figure.colorbar(dots, label="learnt weight")
    return right


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    torch.set_num_threads(1)  # for so small a net, more threads only wait
    layers = torch.nn.Linear(CUES, 32), torch.nn.SiLU(), torch.nn.Linear(32, 1)
    network = torch.nn.Sequential(*layers, torch.nn.Flatten(), torch.nn.Sigmoid())
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for _ in trange(options.steps):
        points, pixels, cues, poses, _ = scenes(BATCH)
        found = qt.pnp(points, pixels, network(cues))
        gaps = qt.se3.difference(poses, found.values)[found.converged].norm(dim=-1)
        optimizer.zero_grad()
        gaps.log().mean().backward()  # so that a few large errors do not rule the step
        optimizer.step()

    points, pixels, cues, poses, errors = scenes(1000)
    weights = network(cues).detach()
    print(f"errors of the rotation on {len(poses)} fresh scenes")
    for label, given in (("uniform", None), ("learnt", weights)):
        found = qt.pnp(points, pixels, given)
        print(f"{label:>8}: {summary(qt.angle_between(found.values[:, :4], poses[:, :4]))}")
    if options.plot:
        save(draw(*(x[:100].flatten(0, 1) for x in (cues, weights, errors))), options.plot)


if __name__ == "__main__":
    main()
