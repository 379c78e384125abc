"""The constants that lead from one degree to the next.

Degree l is a part of the products of degree l − 1 with x, y and z. The Clebsch-Gordan
coefficients pick it out. They form a matrix C with orthonormal rows, so a recursion on
them never magnifies an error (as in Risbo 1996).
"""

import functools
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from quatjax._backends.sparse_matrix import SparseMatrix

Convention: TypeAlias = Literal["standard", "splat"]
CONVENTION = "standard", "splat"
# The complex harmonics of degree 1, for m = −1, 0 and 1, in x, y and z.
_SPHERICAL_BASIS = np.array([[1, -1j, 0], [0, 0, np.sqrt(2)], [-1, -1j, 0]]) / np.sqrt(2)
_NOISE = 1e-12  # what is smaller is a zero that rounding has missed


class Coupling(NamedTuple):
    """For a degree with n = 2l + 1 harmonics. Products run by axis, then by harmonic."""

    combining: SparseMatrix
    """C, from 3 (n − 2) products to n harmonics."""
    spreading: SparseMatrix
    """The blocks of C for x, y and z, one below the other: from n − 2 to 3 n."""
    generators: SparseMatrix
    """The rates of change in turns about x, y and z, likewise: from n to 3 n."""


def _real_from_complex(degree: int, convention: Convention) -> NDArray[np.complex128]:
    """The complex ones have the phase of Condon and Shortley."""
    m = np.arange(-degree, degree + 1)
    own, mirrored = np.eye(len(m)), np.eye(len(m))[::-1]
    parity = (-1.0) ** m[:, None]
    cosines, sines = parity * own + mirrored, 1j * (own - parity * mirrored)
    change = np.select([m[:, None] > 0, m[:, None] < 0], [cosines, sines], own * np.sqrt(2))
    result: NDArray[np.complex128] = change / np.sqrt(2)
    return result * parity if convention == "splat" else result


def _clebsch_gordan(degree: int) -> NDArray[np.float64]:
    """⟨l − 1, m − k; 1, k | l, m⟩, by m, by k, and by m − k."""
    m = np.arange(-degree, degree + 1)
    below, above = degree - m, degree + m
    squares = below * (below - 1), 2 * below * above, above * (above - 1)
    size = 2 * degree * (2 * degree - 1)
    blocks = [
        np.sqrt(square / size)[:, None] * np.eye(len(m), len(m) - 2, -1 - k)
        for k, square in zip((-1, 0, 1), squares, strict=True)
    ]
    return np.stack(blocks, 1)


def _sparse(dense: NDArray[np.float64]) -> SparseMatrix:
    return SparseMatrix.of(np.where(abs(dense) < _NOISE, 0, dense))


@functools.cache
def coupling(degree: int, convention: Convention) -> Coupling:
    """For a degree from 1 up."""
    upper, lower = (_real_from_complex(k, convention) for k in (degree, degree - 1))
    factors = upper, _clebsch_gordan(degree), _SPHERICAL_BASIS, lower.conj()
    x, y, z = np.einsum("am,mkn,ki,bn->iab", *factors, optimize=True).real
    # Each of a harmonic's l factors adds the same to its change.
    rates = [degree * (b @ a.T - a @ b.T) for a, b in ((y, z), (z, x), (x, y))]
    return Coupling(
        *map(_sparse, (np.hstack([x, y, z]), np.vstack([x, y, z]), np.vstack(rates)))
    )
