"""Real spherical harmonics, and how rotations act on their coefficients.

They are orthonormal on the sphere, and run along the last axis by degree l from 0, and
within a degree by m from −l to l. With `convention="standard"` degree 1 is a positive
multiple of `(y, z, x)`. `"splat"` multiplies each by (−1)ᵐ, as Gaussian splatting does.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax.harmonics._functions import evaluate, rotate, wigner

__all__ = ["evaluate", "rotate", "wigner"]
_publish(__name__)
