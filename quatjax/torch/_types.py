"""The types of arguments in PyTorch's signatures."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

_Numbers: TypeAlias = torch.Tensor | NDArray[Any] | np.number[Any] | complex
# Spelt out level by level, for a string is a sequence to any depth.
TensorLike: TypeAlias = (
    _Numbers | Sequence[_Numbers | Sequence[_Numbers | list[Any] | tuple[Any, ...]]]
)
Key: TypeAlias = torch.Generator | int | None
"""A generator, a seed, or None for PyTorch's global generator."""
Device: TypeAlias = torch.device | str | int | None
