"""The sanity test of Zhou et al. (CVPR 2019) in PyTorch: from a matrix to its rotation."""

import argparse

import torch
from tqdm import trange

import quatjax.torch as qt

from common import add_plot_option, save_errors, summary


def matrices_and_rotations(count):
    q = qt.normalize(torch.randn(count, 4))
    return qt.to_matrix(q).flatten(1), q


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=4000)
    add_plot_option(parser)
    options = parser.parse_args(argv)

    torch.manual_seed(0)
    torch.set_num_threads(1)  # for so small a net, more threads only wait
    layers = [(torch.nn.Linear(size, 128), torch.nn.SiLU()) for size in (9, 128, 128)]
    trunk = torch.nn.Sequential(*(module for pair in layers for module in pair))
    head = qt.nn.RotationHead(128)
    optimizer = torch.optim.Adam([*trunk.parameters(), *head.parameters()], 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    for _ in trange(options.steps):
        matrices, q = matrices_and_rotations(128)
        optimizer.zero_grad()
        head.loss(trunk(matrices), q).mean().backward()
        optimizer.step()
        schedule.step()

    with torch.no_grad():
        matrices, q = matrices_and_rotations(100_000)
        errors = qt.angle_between(head(trunk(matrices)), q).numpy()
    print(summary(errors))
    save_errors(options.plot, {"9d": errors})


if __name__ == "__main__":
    main()
