"""How honest predicted matrix Fisher distributions are about their errors."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import spearmanr

import quatjax as qj
from quatjax.distributions import fisher

from common import save

DRAWS = 199  # with the truth, 200 to rank


def examined(matrix, truth, key):
    """The share of samples that are likelier than the truth, and their second moment."""
    samples = fisher.sample(key, matrix, (DRAWS,))
    steps = qj.difference(qj.nearest_rotation(matrix), samples)
    likelier = fisher.log_prob(samples, matrix) > fisher.log_prob(truth, matrix)
    return likelier.sum() / (DRAWS + 1), jnp.matmul(steps.T, steps) / DRAWS


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def report(matrices, truth, picture=None):
    keys = jax.random.split(jax.random.key(0), len(truth))
    ranks, moments = map(
        np.asarray,
        jax.lax.map(lambda x: examined(*x), (matrices, truth, keys), batch_size=100),
    )
    for level in (50, 90):
        held = 100 * (ranks < (level - 0.25) / 100).mean()
        print(f"the predicted {level}% regions hold the truth {held:.1f}% of the time")

    errors = np.degrees(np.asarray(qj.angle_between(qj.nearest_rotation(matrices), truth)))
    spreads = np.degrees(np.sqrt(np.trace(moments, axis1=1, axis2=2)))
    tenths = np.array_split(np.argsort(spreads), 10)
    curve = np.array([(rms(spreads[rows]), rms(errors[rows])) for rows in tenths])
    for name, (spread, error) in (("surest", curve[0]), ("least sure", curve[-1])):
        print(f"the {name} tenth: RMS spread {spread:.2f}°, RMS error {error:.2f}°")
    print(f"rank correlation of spread and error: {spearmanr(spreads, errors)[0]:.2f}")

    variances, axes = np.linalg.eigh(moments.mean(0))
    widest = axes[:, 2] * np.sign(axes[np.abs(axes[:, 2]).argmax(), 2])
    widths = ", ".join(f"{x:.2f}°" for x in np.degrees(np.sqrt(variances[::-1])))
    print(f"spread about the object's principal axes: {widths}")
    print("the widest axis: " + " ".join(f"{x:.3f}" for x in widest))
    if picture:
        shown = np.argsort(spreads)[np.linspace(0, len(truth) - 1, 5).astype(int)]
        save(draw(spreads, errors, curve, matrices[shown], truth[shown]), picture)


def draw(spreads, errors, curve, matrices, truth):
    import matplotlib.pyplot as plt

    _, (ax, globe) = plt.subplots(1, 2, figsize=(13, 4.2), width_ratios=(1, 2))
    ax.loglog(spreads, errors, ".", color="0.6", markersize=2, label="one cloud")
    ax.loglog(*curve.T, "o-", color="tab:red", label="RMS of each tenth")
    ends = 0.7 * spreads.min(), 1.4 * spreads.max()
    ax.loglog(ends, ends, "k--", linewidth=1, label="honest")
    ax.set(xlabel="predicted spread (RMS degrees)", ylabel="error (degrees)")
    ax.legend(loc="lower right", fontsize="small")
    qj.plot.rotations(
        fisher.sample(jax.random.key(1), matrices, (400,)), globe, label="samples"
    )
    qj.plot.rotations(truth, globe, label="truth")
    globe.set_title("five predictions, from the surest to the least sure")
    return ax
