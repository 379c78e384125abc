"""Regress all of a body's joints from their positions, with one head, in PyTorch."""

import argparse

import numpy as np
import torch
from tqdm import trange

import quatjax.torch as qt

import bvh
from common import add_plot_option, one_line_errors, save
from skeleton import draw, made_up_capture, upright

BATCH, WIDTH = 64, 256
STRETCH = 10  # frames in a row; every fifth stretch is kept from the training


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a BVH file; by default, a made-up motion")
    parser.add_argument("--steps", type=int, default=3000)
    add_plot_option(parser)
    options = parser.parse_args(argv)
    with one_line_errors():
        capture = bvh.read(options.file) if options.file else made_up_capture(1000)
        up, height = upright(capture)
        if len(capture.rotations) < 3 * STRETCH:
            raise ValueError(f"{options.file}: fewer than {3 * STRETCH} frames")

    torch.manual_seed(0)
    torch.set_num_threads(1)  # for so small a net, more threads only wait
    parents = capture.parents
    # Lengths are in heights, and from the root.
    bones = capture.translations * (np.array(parents) >= 0)[:, None] / height
    bones, truth = (torch.tensor(np.array(x)).float() for x in (bones, capture.rotations))

    def positions(rotations, frames):
        local = qt.se3.from_parts(rotations, bones[frames])
        return qt.kinematics.forward(local, parents)[..., 4:]

    frames = torch.arange(len(truth))
    is_unseen = frames // STRETCH % 5 == 2
    known, unseen, seen = frames[~is_unseen], frames[is_unseen], positions(truth, frames)
    inputs = 5 * (seen - seen[known].mean(0)).flatten(1)

    layers = [(torch.nn.Linear(n, WIDTH), torch.nn.SiLU()) for n in (len(inputs.T), WIDTH)]
    trunk = torch.nn.Sequential(*(module for pair in layers for module in pair))
    head = qt.nn.RotationHead(WIDTH, count=len(parents))
    optimizer = torch.optim.Adam([*trunk.parameters(), *head.parameters()], 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)

    @torch.no_grad()
    def report(label):
        q = head(trunk(inputs[unseen]))
        found = positions(q, unseen)
        angle = qt.angle_between(q, truth[unseen]).mean().rad2deg()
        gap = 100 * (found - seen[unseen]).norm(dim=-1).mean()
        print(f"{label:>6}: rotations {angle:.2f}°, positions {gap:.2f}% of the height")
        return found

    print(f"mean errors of {len(parents)} joints on {len(unseen)} frames not trained on")
    report("before")
    for _ in trange(options.steps):
        batch = known[torch.randint(len(known), (BATCH,))]
        features = trunk(inputs[batch])
        gaps = (positions(head(features), batch) - seen[batch]).norm(dim=-1)
        optimizer.zero_grad()
        (head.loss(features, truth[batch]).mean() + 3 * gaps.mean()).backward()
        optimizer.step()
        schedule.step()
    found = report("after")
    if options.plot:
        rows = np.linspace(0, len(unseen) - 1, 4).astype(int)
        titles = {f"frame {unseen[k]}": k for k in rows}
        save(draw(seen[unseen].numpy(), found.numpy(), parents, up, titles), options.plot)


if __name__ == "__main__":
    main()
