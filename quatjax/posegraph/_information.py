"""Information matrices with their negative eigenvalues set to zero."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._api.host import Floats, warn
from quatjax._solver.definite import are_definite


class Spectrum(NamedTuple):
    """Where no eigenvalue is negative, it is that of the identity."""

    values: Any
    vectors: Any


def semidefinite(information: Floats) -> tuple[Floats, Spectrum]:
    """The symmetric part with negative eigenvalues set to zero, and its spectrum before."""
    matrices = 0.5 * (information + information.mT)
    values, vectors = np.ones(matrices.shape[:2]), np.tile(np.eye(6), (len(matrices), 1, 1))
    doubtful = np.flatnonzero(~are_definite(matrices))
    found_values, found_vectors = np.linalg.eigh(matrices[doubtful])
    negative = found_values[:, 0] < -1e-14 * np.abs(found_values).max(1)
    rows = doubtful[negative]
    values[rows], vectors[rows] = found_values[negative], found_vectors[negative]
    kept = vectors[rows] * np.maximum(values[rows], 0)[:, None]
    matrices[rows] = kept @ vectors[rows].mT
    return matrices, Spectrum(values, vectors)


def warn_if_clipped(function: str, spectrum: Spectrum) -> None:
    if count := np.count_nonzero(spectrum.values[:, 0] < 0):
        warn(
            f"{function}: {count} of {len(spectrum.values)} information matrices have "
            "negative eigenvalues, which are set to zero"
        )


def spectrum_like(information: Any, dtype: Any) -> Spectrum:
    shapes = information.shape[:2], information.shape
    return Spectrum(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))


@jax.jit
def clipped(information: Array, spectrum: Spectrum) -> Array:
    """`semidefinite` in a trace, by a map with the right derivative.

    In the eigenbasis each entry is scaled by the divided difference of max(λ, 0)
    (Daleckii and Krein).
    """
    values, vectors = spectrum
    a, b = values[:, :, None], values[:, None, :]
    mixed = (a < 0) != (b < 0)
    gains = jnp.where(
        mixed,
        jnp.maximum(a, b) / jnp.where(mixed, abs(a - b), 1),
        jnp.where(a < 0, 0.0, 1.0),
    )
    inner = jnp.einsum(
        "eki,ekl,elj->eij", vectors, information, vectors, precision="highest"
    )
    found = jnp.einsum(
        "eik,ekl,ejl->eij", vectors, gains * inner, vectors, precision="highest"
    )
    return 0.5 * (found + found.mT)
