"""The rotations of a proper singular value decomposition, as constants.

Their derivatives are infinite where singular values tie, so none is offered. A caller holds
the frames still, and differentiates what it computes in them.
"""

from typing import NamedTuple

from quatjax._backends import xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.action import rotation_matrix
from quatjax._geometry.so3.algebra import conjugated, product
from quatjax._geometry.so3.matrices import flattened
from quatjax._numerics.complex_numbers import complex_product, conjugate_product, unit_root
from quatjax._numerics.components import (
    Matrix,
    basis,
    dot,
    epsilon,
    select,
    stop_gradient,
    times,
    transposed,
)
from quatjax._numerics.lengths import largest, rescaled, unit

_SWEEPS = {4: 4, 8: 5}  # by the bytes of a float; each squares the error


class Frames(NamedTuple):
    """Unit quaternions of the U and V in m = U diag(s) Vᵀ."""

    left: Vector
    right: Vector

    def inverse(self) -> "Frames":
        return Frames(conjugated(self.left), conjugated(self.right))

    def matrix_within(self, m: Matrix) -> Matrix:
        """Uᵀ m V."""
        left, right = (rotation_matrix(q) for q in self.inverse())
        columns = transposed([times(right, row) for row in m])
        return tuple(times(columns, row) for row in left)

    def rotation_within(self, q: Vector) -> Vector:
        return product(product(conjugated(self.left), q), self.right)


def _phase(z: Vector) -> Vector:
    """z at unit length, or 1 if it is too small to matter."""
    return unit(select(largest(z) < epsilon(z[0]) ** 2, basis(z)[0], z))


def _turned_about_z(q: Vector, turn: Vector) -> Vector:
    """A multiple of q times the `turn`, which is under 3π/4. The axes then move up one."""
    w, x, y, z = q
    half = Vector((0.5 + 0.5 * turn[0], 0.5 * turn[1]))
    w, z = complex_product(half, Vector((w, z)))
    x, y = conjugate_product(half, Vector((x, y)))
    return Vector((w, y, z, x))


def _jacobi_step(
    state: tuple[Vector, Frames], _: None
) -> tuple[tuple[Vector, Frames], None]:
    """Make the leading 2×2 block diagonal with a trace of 0 or more, and cycle the axes.

    The block is a scaled turn plus a scaled mirror. Turns on its two sides take away the
    angle of each.
    """
    (a, b, xz, c, d, yz, zx, zy, zz), frames = state
    turn, mirror = Vector((a + d, c - b)), Vector((a - d, b + c))
    phases = _phase(turn), _phase(select(mirror[0] < 0, -mirror, mirror))
    trace, excess = dot(phases[0], turn), dot(phases[1], mirror)
    first, second = map(unit_root, phases)
    left, right = complex_product(first, second), conjugate_product(first, second)
    xz, yz = conjugate_product(left, Vector((xz, yz)))
    zx, zy = conjugate_product(right, Vector((zx, zy)))
    xx, yy, zero = 0.5 * (trace + excess), 0.5 * (trace - excess), xp.zeros_like(a)
    turned = Frames(
        _turned_about_z(frames.left, left), _turned_about_z(frames.right, right)
    )
    return (Vector((yy, yz, zero, zy, zz, zx, zero, xz, xx)), turned), None


def singular_frames(m: Matrix) -> Frames:
    """Frames in which `m` is diagonal, and any two of its values sum to 0 or more."""
    entries = rescaled(stop_gradient(flattened(m)))
    one = basis(entries.cut(4)[0])[0]
    steps = 3 * _SWEEPS[entries[0].dtype.itemsize]
    (_, frames), _ = xp.scan(_jacobi_step, (entries, Frames(one, one)), length=steps)
    return Frames(*map(unit, frames))
