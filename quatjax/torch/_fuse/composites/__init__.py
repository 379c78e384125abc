"""PyTorch's operators that are written here with its more basic ones.

PyTorch's own decompositions would change some derivatives at kinks. Each function has the
parameters of its operator, and gives `NotImplemented` for a case that is basic itself.
"""

from quatjax.torch._fuse.composites import indexing, layers, matrices, reductions
from quatjax.torch._fuse.composites.registry import COMPOSITES

__all__ = ["COMPOSITES", "indexing", "layers", "matrices", "reductions"]
