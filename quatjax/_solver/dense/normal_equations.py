"""Damped normal equations for each problem, in which some unknowns are held."""

from typing import NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.solving import identity_matrix
from quatjax._solver.levenberg.control_flow import ControlFlow

SHIFT = 64
"""So many epsilons of its diagonal keep JᵀWJ definite in spite of its rounding."""


def times(matrix: Array, x: Array) -> Array:
    product: Array = xp.solving().products(x[:, None], matrix)
    return product[:, 0]


def solved(factor: Array, rhs: Array) -> Array:
    """With the `inverse_factor` of a matrix."""
    return times(factor.mT, times(factor, rhs))


def composed(a: Array, b: Array) -> Array:
    """`a @ b`, in full precision."""
    product: Array = xp.solving().products(a, b.mT)
    return product


def diagonal_of(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    identity = identity_matrix(matrix.shape[1], matrix)
    return xp.where(identity[None] > 0, diagonal[..., None], matrix)


def uncoupled(matrix: Array, is_free: Array | None, diagonal: Array | float) -> Array:
    """With only an entry of `diagonal` in the row and the column of a held unknown."""
    if is_free is None:
        return matrix
    zeros = xp.zeros_like(matrix)
    held = with_diagonal(zeros, zeros[:, 0] + diagonal)
    return xp.where(is_free[:, None] & is_free[..., None], matrix, held)


def without_held(factor: Array, is_free: Array | None) -> Array:
    """A factor that neither reads nor moves the held unknowns."""
    return factor if is_free is None else xp.where(is_free[:, None], factor, 0)


class Gram(NamedTuple):
    """The matrix K Kᵀ, and its `(B, n, R)` root K.

    Forming the matrix squares K's condition number, which float32 cannot afford a kilometre
    from the origin. What goes through the root keeps twice the digits.
    """

    root: Array
    matrix: Array

    @classmethod
    def of(cls, root: Array) -> "Gram":
        return cls(root, xp.solving().products(root, root))

    def times(self, x: Array) -> Array:
        return times(self.root, times(self.root.mT, x))

    def in_basis(self, steps: Array) -> Array:
        """The matrix for the unknowns that weigh these `(B, n, n)` steps."""
        return Gram.of(composed(steps, self.root)).matrix


def resolution(eps: float) -> float:
    """The share of the diagonal that `damped_factor` can still tell from rounding."""
    return 10 * SHIFT * eps**2


def damped_factor(
    gram: Gram, added: Array, is_free: Array | None, flow: ControlFlow
) -> Array:
    """The `inverse_factor` with `added` on the diagonal. An unknown with none is held.

    If rounding hides a damping so slight, a factor with more serves as a basis in which it
    does not. That is shifted Cholesky QR (Fukaya et al. 2020).
    """
    solving, diagonal = xp.solving(), diagonal_of(gram.matrix)
    is_free = added > 0 if is_free is None else is_free & (added > 0)
    excess = xp.maximum(SHIFT * float(xp.finfo(added.dtype).eps) * diagonal - added, 0)
    matrix = with_diagonal(gram.matrix, diagonal + added + excess)
    rough = without_held(solving.inverse_factor(uncoupled(matrix, is_free, 1)), is_free)

    def refined() -> Array:
        damping = solving.products(rough * xp.where(is_free, added, 0)[:, None], rough)
        inner = uncoupled(gram.in_basis(rough) + damping, is_free, 1)
        return composed(solving.inverse_factor(inner), rough)

    error = ((rough * rough).sum(1) * xp.where(is_free, excess, 0)).sum(-1)
    return flow.cond(error > 0.01, refined, lambda: rough)
