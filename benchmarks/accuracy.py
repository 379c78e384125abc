"""Worst errors against 150-digit arithmetic, in machine epsilons, beside the peers."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import roma
import torch

import exact
import jax_peers
import peers
from timing import print_table


def in_wxyz(function, name, roll):
    """A peer that takes and returns `x y z w`, as a map of one flat `w x y z` array."""
    if name == "from_rotvec":
        return lambda v: roll(function(v), 1)
    if name == "to_rotvec":
        return lambda q: function(roll(q, -1))
    return lambda x: roll(function(roll(x[:4], -1), roll(x[4:8], -1), x[8]), 1)


def at_unit_length(function, name, concatenate):
    """The peers assume unit quaternions, so off the sphere they must be given them."""
    end = {"to_rotvec": 4, "se3.log": 4, "se2.log": 2, "slerp": 8}.get(name, 0)

    def normalized(x):
        turns = (x[k : min(k + 4, end)] for k in range(0, end, 4))
        units = [q / (q * q).sum() ** 0.5 for q in turns]
        return function(concatenate([*units, x[end:]]))

    return normalized


def roma_derivatives(name, inputs, directions):
    def slerp(a, b, t):
        return roma.unitquat_slerp(a[None], b[None], t[None])[0, 0]

    function = in_wxyz(slerp if name == "slerp" else peers.ROMA[name], name, torch.roll)
    function = at_unit_length(function, name, torch.cat)
    found = []
    for x, direction in zip(torch.tensor(inputs), torch.tensor(directions), strict=True):
        h = x.new_zeros((), requires_grad=True)
        orders = [function(x + h * direction)]
        for _ in range(3):
            slopes = (
                torch.autograd.grad(y + 0 * h * h, h, create_graph=True)[0]
                for y in orders[-1]
            )
            orders.append(torch.stack(list(slopes)))
        found.append(torch.stack(orders).detach().numpy())
    return np.swapaxes(found, 0, 1)


def errors_by_library(name, dtype):
    _, inputs, directions, wanted = exact.samples(name, dtype)
    maps = {"quatjax": exact.quatjax_maps()[name]}
    if name in jax_peers.JAXLIE:
        flat = (
            (lambda x: jax_peers.jaxlie_slerp(x[:4], x[4:8], x[8]))
            if name == "slerp"
            else None
        )
        maps["jaxlie"] = at_unit_length(
            flat or jax_peers.JAXLIE[name], name, jnp.concatenate
        )
    if name in jax_peers.JAX_SCIPY:
        reordered = in_wxyz(jax_peers.JAX_SCIPY[name], name, jnp.roll)
        maps["jax.scipy"] = at_unit_length(reordered, name, jnp.concatenate)
    found = {k: exact.forward_derivatives(f, inputs, directions) for k, f in maps.items()}
    if name in peers.ROMA:
        found["RoMa"] = roma_derivatives(name, inputs, directions)
    values = np.array([[float(x) for x in e[0]] for e in wanted])
    errors = {}
    for library, derivatives in found.items():
        # A peer may return the other sign of a quaternion, which is no error.
        flips = (
            name in ("from_rotvec", "slerp")
            and (values * derivatives[0]).sum(1, keepdims=True) < 0
        )
        errors[library] = exact.errors(
            [np.where(flips, -x, x) for x in derivatives], wanted
        )
    return errors


def save_picture(path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(
        1, 3, figsize=(12, 3.6), sharey=True, layout="constrained"
    )
    for ax, (name, order) in zip(
        panels, (("from_rotvec", 2), ("slerp", 2), ("se3.exp", 1)), strict=True
    ):
        angles = exact.samples(name, "float32")[0][::2]
        for k, (library, errors) in enumerate(errors_by_library(name, "float32").items()):
            worst = np.maximum(errors[order].reshape(-1, 2).max(1), 0.01)
            shown = angles >= 1e-8
            label = library + " (NaN at zero)" * bool(np.isnan(worst[0]))
            ax.loglog(
                angles[shown], worst[shown], f"C{k}", linewidth=1 if k else 2.5, label=label
            )
        ax.set(
            title=f"{name}: {['first', 'second'][order - 1]} derivative",
            xlabel="angle (rad)",
        )
        ax.grid(True, color="0.9")
        ax.legend(fontsize="small")
    panels[0].set_ylabel("error (float32 epsilons)")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="save error against angle instead")
    options = parser.parse_args()
    if options.plot:
        return save_picture(options.plot)
    libraries = "quatjax", "jaxlie", "jax.scipy", "RoMa"
    for dtype in ("float32", "float64"):
        print(f"{dtype}: value / 1st / 2nd / 3rd derivative\n")
        table = []
        with jax.enable_x64(dtype == "float64"):
            for name in exact.EXACT:
                errors = errors_by_library(name, dtype)
                cells = {
                    k: " / ".join(f"{x:.2g}" for x in e.max(1)) for k, e in errors.items()
                }
                table.append([name, *(cells.get(library, "") for library in libraries)])
        print_table(["map", *libraries], table)
    return None


if __name__ == "__main__":
    main()
