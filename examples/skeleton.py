"""Recover a skeleton's rotations from its joints' positions, for all frames at once.

The fit knows the bones, and starts from the rest pose, where each rotation is the identity.
"""

import argparse

import jax.numpy as jnp
import numpy as np
import optax

import quatjax as qj

import bvh
from common import add_plot_option, minimize, one_line_errors, save


def made_up_capture(frames=120):
    """A figure that waves its limbs while it turns once around."""
    parents, offsets = [-1], [[0, 0, 0]]

    def limb(start, *bones):
        for bone in bones:
            parents.append(start)
            offsets.append(bone)
            start = len(parents) - 1
        return start

    chest = limb(0, [0, 0.25, 0], [0, 0.25, 0])
    limb(chest, [0, 0.12, 0], [0, 0.2, 0])
    for side in (-1, 1):
        limb(0, [0.1 * side, -0.05, 0], [0, -0.42, 0], [0, -0.42, 0], [0, -0.05, 0.15])
        limb(chest, *([length * side, 0, 0] for length in (0.18, 0.28, 0.26, 0.1)))
    rng, shape = np.random.default_rng(0), (len(parents), 3)
    time = np.linspace(0, 2 * np.pi, frames)[:, None, None]
    turns = 0.4 * np.sin(time * rng.integers(1, 4, shape) + rng.uniform(0, 7, shape))
    turns[:, :1] = time * [0, 1, 0]
    translations = np.tile(offsets, (frames, 1, 1))
    return bvh.Capture(parents, np.array(offsets), translations, qj.from_rotvec(turns))


def joint_positions(rotations, translations, parents):
    return qj.kinematics.forward(qj.se3.from_parts(rotations, translations), parents)[
        ..., 4:
    ]


def upright(capture):
    """The axis along which the rest pose stands, and its height. It is y in most files."""
    rest = capture.offsets * (np.array(capture.parents) >= 0)[:, None]
    extents = np.ptp(joint_positions(qj.identity(), rest, capture.parents), axis=0)
    if not extents.any():
        raise ValueError("the skeleton has no size: every joint's OFFSET is zero")
    up = 1 if extents[1] >= extents.max() / 2 else int(extents.argmax())
    return up, float(extents[up])


def fit(seen, bones, parents, steps):
    def loss(rotations, _):
        return jnp.sum((joint_positions(rotations.wxyz, bones, parents) - seen) ** 2)

    # Adam's usual long memory of the first, large gradients would stall the end.
    adam = optax.adam(optax.cosine_decay_schedule(0.05, max(steps, 1)), b2=0.99)
    rest = qj.Rotation(qj.identity(seen.shape[:2]))
    return minimize(loss, rest, qj.optim.riemannian(adam), steps, "fitting").wxyz


def draw(seen, found, parents, up, frames):
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(3.2 * len(frames), 3.6))
    # By hand, for Matplotlib 3.10 cannot fit a constrained layout around these axes.
    figure.subplots_adjust(left=0.02, right=0.98, wspace=0.05)
    bones = [(parent, joint) for joint, parent in enumerate(parents) if parent >= 0]
    styles = {
        "recorded": (seen, {"color": "0.75", "linewidth": 5}),
        "recovered": (found, {"color": "tab:red", "linewidth": 1.2, "marker": "."}),
    }
    for k, (title, frame) in enumerate(frames.items(), 1):
        ax = figure.add_subplot(1, len(frames), k, projection="3d")
        for label, (positions, style) in styles.items():
            for bone in bones:
                (line,) = ax.plot(*positions[frame, bone, :].T, **style)
            line.set_label(label)
        low, high = seen[frame].min(0), seen[frame].max(0)
        limits = (low + high)[:, None] / 2 + (high - low).max() * np.array([-0.5, 0.5])
        ax.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], title=title)
        ax.set(xticklabels=[], yticklabels=[], zticklabels=[])
        ax.view_init(10, 25, vertical_axis="xyz"[up])
        ax.set_box_aspect((1, 1, 1), zoom=1.15)
    figure.legend(*ax.get_legend_handles_labels(), loc="lower center", ncols=2)
    return ax


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a BVH file; by default, a made-up motion")
    parser.add_argument("--steps", type=int, default=2000)
    add_plot_option(parser)
    options = parser.parse_args(argv)

    with one_line_errors():
        capture = bvh.read(options.file) if options.file else made_up_capture()
        up, height = upright(capture)
    parents = capture.parents
    # Lengths are in heights, and from the root, whose position is among those kept.
    bones = capture.translations * (np.array(parents) >= 0)[:, None] / height
    seen = np.asarray(joint_positions(capture.rotations, bones, parents))
    print(f"{len(seen)} frames of {len(parents)} joints and end sites; height {height:.4g}")

    rotations = fit(seen, bones, parents, options.steps)
    print("mean position error, as a share of the height")
    for label, q in (("before", qj.identity()), ("after", rotations)):
        found = np.asarray(joint_positions(q, bones, parents))
        errors = 100 * np.linalg.norm(found - seen, axis=-1).mean(1)
        median, worst = np.median(errors), errors.max()
        print(f"{label:>6}: median frame {median:.6f}%, worst frame {worst:.6f}%")
    if options.plot:
        frames = {f"frame {k}": k for k in np.linspace(0, len(seen) - 1, 4).astype(int)}
        frames[f"frame {errors.argmax()}, the worst"] = errors.argmax()
        save(draw(seen, found, parents, up, frames), options.plot)


if __name__ == "__main__":
    main()
