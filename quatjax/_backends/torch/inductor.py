"""`on_torch` under `torch.compile`, which fuses separate components and not tables."""

from collections.abc import Sequence

from quatjax._backends import Array, xp
from quatjax._backends.torch.eager import *  # noqa: F403
from quatjax._backends.torch.private import register_container
from quatjax._backends.vector import Vector


@register_container
class _Components(Vector):
    """A matrix is one reshaped stack, for Inductor copies a stack of stacks twice."""

    def with_rows(self, rows: tuple[int, ...]) -> tuple[Vector, Vector]:
        return self.map(lambda part: xp.rows_at(part, rows)), self

    @classmethod
    def split_matrix(cls, m: Array) -> tuple[Vector, ...]:
        *batch, height, width = m.shape
        entries = xp.split(m.reshape((*batch, height * width)))
        return tuple(Vector(entries[k * width : (k + 1) * width]) for k in range(height))

    @staticmethod
    def join_matrix(rows: Sequence[Vector]) -> Array:
        flat = xp.join([x for row in rows for x in row])
        return flat.reshape((*flat.shape[:-1], len(rows), flat.shape[-1] // len(rows)))

    stack_matrix = join_matrix


vector_type = _Components
