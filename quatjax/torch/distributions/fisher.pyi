# Written by `make stubs`. Change the JAX twin, and not this file.
"""The matrix Fisher distribution, whose density is `exp(tr(matrixᵀ R)) / c(matrix)`.

`matrix` is any real `(..., 3, 3)`. Zero gives the uniform distribution, and the mode is
`nearest_rotation(matrix)`. With proper singular values s, the turn about the first singular
axis has a variance of about 1 / (s₂ + s₃), and so on.
"""

from torch import Tensor

from quatjax._api.arguments import Shape
from quatjax.torch._types import Key, TensorLike

__all__ = [
    "entropy",
    "fit",
    "from_bingham",
    "log_normalizer",
    "log_prob",
    "mean_matrix",
    "sample",
    "to_bingham",
]

def entropy(matrix: TensorLike) -> Tensor:
    """`−E[log_prob]`, `(...)`: 0 for the uniform distribution, and less for any other.

    Examples:
        >>> print(qt.distributions.fisher.entropy(torch.tensor([3, 2, 1]).diag()))
        tensor(-1.8437)
    """

def fit(q: TensorLike, weights: TensorLike | None = None, *, axis: int = 0) -> Tensor:
    """The most likely matrix `(..., 3, 3)` for samples and weights as in `stats.mean`.

    It is NaN where the likelihood has no maximum, which is where the quaternions lie in
    three dimensions: fewer than four samples, or turns about one axis, for example. Its
    derivative comes from the optimality condition.

    Examples:
        >>> q = qt.from_rotvec(0.3 * torch.cat([torch.eye(3), -torch.eye(3)]))
        >>> print(qt.distributions.fisher.fit(q).diagonal().round(decimals=1))
        tensor([16.9000, 16.9000, 16.9000])
    """

def from_bingham(a: TensorLike) -> Tensor:
    """The matrix `(..., 3, 3)` of the density `exp(qᵀ a q)`, for `a` over `w x y z`.

    `a` is `(..., 4, 4)`. Only its symmetric part counts, and its trace does not.

    Examples:
        >>> print(qt.distributions.fisher.from_bingham(torch.tensor([4, 0, 0, 0]).diag()).diagonal())
        tensor([1., 1., 1.])
    """

def log_normalizer(matrix: TensorLike) -> Tensor:
    """`ln c(matrix)`, `(...)`. It is smooth everywhere, and its gradient is `mean_matrix`.

    Examples:
        >>> print(qt.distributions.fisher.log_normalizer(torch.tensor([3, 2, 1]).diag()))
        tensor(2.4743)
    """

def log_prob(q: TensorLike, matrix: TensorLike) -> Tensor:
    """The log density `(...)` of `(..., 4)` rotations. Nothing cancels where it is sharp.

    Examples:
        >>> print(qt.distributions.fisher.log_prob(qt.identity(), torch.tensor([3, 2, 1]).diag()))
        tensor(3.5257)
    """

def mean_matrix(matrix: TensorLike) -> Tensor:
    """`E[R]`, `(..., 3, 3)`. It is no rotation: it shrinks to 0 as the spread grows.

    Examples:
        >>> print(qt.distributions.fisher.mean_matrix(torch.tensor([3, 2, 1]).diag()).diagonal())
        tensor([0.7519, 0.6977, 0.6670])
    """

def sample(key: Key, matrix: TensorLike, shape: Shape = ()) -> Tensor:
    """Unit quaternions with `w ≥ 0`, `shape + batch + (4,)`. They carry no derivative.

    They are drawn by rejection. In PyTorch each round reads a flag back to the host.

    Examples:
        >>> qt.distributions.fisher.sample(torch.Generator(), 9 * torch.eye(3), (5,)).shape
        torch.Size([5, 4])
    """

def to_bingham(matrix: TensorLike) -> Tensor:
    """The symmetric `a`, `(..., 4, 4)` with trace 0, for which `qᵀ a q = tr(matrixᵀ R)`.

    Examples:
        >>> print(qt.distributions.fisher.to_bingham(torch.eye(3)).diagonal())
        tensor([3., -1., -1., -1.])
    """
