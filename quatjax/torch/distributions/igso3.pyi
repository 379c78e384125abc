# Written by `make stubs`. Change the JAX twin, and not this file.
"""The isotropic Gaussian on SO(3): where Brownian motion from `mean` ends.

It is the heat kernel, with the weights `exp(−l (l + 1) σ² / 2)`. For small σ,
`difference(mean, q)` is normal with covariance `σ² I`; for large σ it is uniform. The ε² of
many papers is σ² / 2.
"""

from torch import Tensor

from quatjax._api.arguments import Shape
from quatjax.torch._types import Key, TensorLike

__all__ = ["log_prob", "sample", "score"]

def log_prob(q: TensorLike, mean: TensorLike, sigma: TensorLike) -> Tensor:
    """The log density `(...)` of `(..., 4)` rotations. `sigma` is `(...)`, in full radians.

    It is smooth at every angle, 0 and π included. A σ of 0 or less gives NaN.

    Examples:
        >>> print(qt.distributions.igso3.log_prob(qt.identity(), qt.identity(), 0.2))
        tensor(6.4454)
    """

def sample(key: Key, mean: TensorLike, sigma: TensorLike, shape: Shape = ()) -> Tensor:
    """Unit quaternions, `shape + batch + (4,)`, for `mean` `(..., 4)` and `sigma` `(...)`.

    At a fixed key they are differentiable in both. A σ of 0 gives the mean, and a negative
    one NaN.

    Examples:
        >>> qt.distributions.igso3.sample(torch.Generator(), qt.identity(), 0.5, (5,)).shape
        torch.Size([5, 4])
    """

def score(q: TensorLike, mean: TensorLike, sigma: TensorLike) -> Tensor:
    """The gradient of `log_prob` per step of `retract(q, step)`, `(..., 3)`.

    It is 0 at the mean and at a half turn from it. A σ of 0 or less gives NaN.

    Examples:
        >>> q = qt.from_rotvec([0, 0, 0.5])
        >>> print(qt.distributions.igso3.score(q, qt.identity(), 0.35))
        tensor([0.0000, 0.0000, -4.0398])
    """
