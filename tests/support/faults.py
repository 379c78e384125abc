"""Functions with planted faults, for the checker."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

V = np.array([0.3, -0.8, 0.5], "float32")


def sine_with_rule(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda dx, _, x: slope(x) * dx)
    return function


class Fault(NamedTuple):
    function: Callable
    at: object
    cause: str
    replacement: str | None = None
    order: int = 1

    def __str__(self):
        return getattr(self.function, "__name__", type(self.function).__name__)


def texts_of(finding):
    """The lines that a finding names, as they stand in their files."""
    places = (x.rsplit(":", 1) for x in finding.sources)
    return [Path(file).read_text("utf-8").splitlines()[int(k) - 1] for file, k in places]
