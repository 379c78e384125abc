"""The eigensystems of a batch of small symmetric matrices, of any size."""

from typing import Any

import torch
from torch import Tensor

_PIECE = 2048  # cuSOLVER's workspace grows with the batch, and it refuses 32,000 or so


def with_float64(device: torch.device) -> torch.device:
    """The CPU in place of a device that may lack float64 and `eigh`, as Apple's does."""
    return device if device.type in ("cpu", "cuda") else torch.device("cpu")


class _InPieces(torch.autograd.Function):
    """It sees the whole batch under `vmap` too."""

    @staticmethod
    def forward(m: Tensor) -> tuple[Tensor, Tensor]:
        flat = m.reshape(-1, *m.shape[-2:]).to(with_float64(m.device))
        identity = torch.eye(m.shape[-1], dtype=m.dtype, device=flat.device)
        # One matrix of NaN would be an error for the whole piece.
        is_valid = flat.isfinite().all((1, 2))
        vectors = torch.where(is_valid[:, None, None], identity, torch.nan)
        values = vectors[:, 0] * 0
        for rows in (is_valid & (flat != 0).any((1, 2))).nonzero()[:, 0].split(_PIECE):
            values[rows], vectors[rows] = torch.linalg.eigh(flat[rows])
        return values.to(m.device).view(m.shape[:-1]), vectors.to(m.device).view(m.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], m: Tensor) -> tuple[Any, tuple[int, int]]:
        return eigh(m.movedim(in_dims[0], 0)), (0, 0)


def eigh(m: Tensor) -> tuple[Tensor, Tensor]:
    """As constants. A matrix of zeros costs nothing."""
    found: tuple[Tensor, Tensor] = _InPieces.apply(m.detach())  # type: ignore[no-untyped-call]
    return found
