"""What the examples share: a training loop, files, error messages and the --plot option."""

import contextlib
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import webencodings
from tqdm import tqdm

import quatjax as qj


def repeat(step, state, count, label=None):
    """Apply the jitted `state = step(state)` `count` times, behind a progress bar."""
    run = jax.jit(lambda state, n: jax.lax.fori_loop(0, n, lambda _, s: step(s), state))
    with tqdm(total=count, desc=label, disable=label is None) as bar:
        for start in range(0, count, 50):
            chunk = min(50, count - start)
            state = jax.block_until_ready(run(state, chunk))
            bar.update(chunk)
    return state


def minimize(loss, params, optimizer, steps, label=None):
    """Run an optax optimizer on `loss(params, step_number)`."""

    def step(state):
        params, optimizer_state, number = state
        gradients = jax.grad(loss)(params, number)
        updates, optimizer_state = optimizer.update(gradients, optimizer_state, params)
        return optax.apply_updates(params, updates), optimizer_state, number + 1

    return repeat(step, (params, optimizer.init(params), 0), steps, label)[0]


def train(model, losses, key, steps, learning_rate, label=None):
    """Fit an Equinox model to the mean of `losses(model, key)`, a fresh key each step."""
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    schedule = optax.warmup_cosine_decay_schedule(
        0, learning_rate, steps // 20, max(steps, 1)
    )

    def loss(params, number):
        return losses(eqx.combine(params, rest), jax.random.fold_in(key, number)).mean()

    return eqx.combine(minimize(loss, params, optax.adam(schedule), steps, label), rest)


def summary(angles):
    degrees = np.degrees(np.asarray(angles))
    return (
        f"mean {degrees.mean():.3f}°, median {np.median(degrees):.3f}°, "
        f"worst {degrees.max():.3f}°"
    )


def read_lines(path):
    """In UTF-8, unless a byte-order mark says otherwise."""
    return webencodings.decode(Path(path).read_bytes(), "utf-8")[0].splitlines()


@contextlib.contextmanager
def one_line_errors():
    """Leave with a message, and no traceback, for a file that cannot be used."""
    try:
        yield
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def add_plot_option(parser):
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the result")


def save(axes, path):
    with one_line_errors():
        axes.figure.savefig(path, dpi=120, bbox_inches="tight", pad_inches=0.3)


def save_errors(path, errors_by_label):
    if path:
        axes = None
        for label, angles in errors_by_label.items():
            axes = qj.plot.angular_errors(angles, ax=axes, label=label)
        save(axes, path)
