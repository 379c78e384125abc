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


def _cleaned(dense: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(abs(dense) < _NOISE, 0, dense)


def _blocks(degree: int, convention: Convention) -> NDArray[np.float64]:
    """Those of C for x, y and z."""
    upper, lower = (_real_from_complex(k, convention) for k in (degree, degree - 1))
    factors = upper, _clebsch_gordan(degree), _SPHERICAL_BASIS, lower.conj()
    return _cleaned(np.einsum("am,mkn,ki,bn->iab", *factors, optimize=True).real)


@functools.cache
def quarter_turn(degree: int, convention: Convention) -> NDArray[np.float64]:
    """The Wigner matrix of the turn about y that takes z to x. Three in four are zeros."""
    if degree == 0:
        return np.ones((1, 1))
    (x, y, z), lower = _blocks(degree, convention), quarter_turn(degree - 1, convention)
    found: NDArray[np.float64] = x @ lower @ z.T + y @ lower @ y.T - z @ lower @ x.T
    return found


@functools.cache
def coupling(degree: int, convention: Convention) -> Coupling:
    """For a degree from 1 up."""
    x, y, z = _blocks(degree, convention)
    # Each of a harmonic's l factors adds the same to its change.
    rates = [degree * (b @ a.T - a @ b.T) for a, b in ((y, z), (z, x), (x, y))]
    dense = np.hstack([x, y, z]), np.vstack([x, y, z]), _cleaned(np.vstack(rates))
    return Coupling(*map(SparseMatrix.of, dense))
