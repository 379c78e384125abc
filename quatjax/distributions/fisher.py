"""The matrix Fisher distribution, whose density is `exp(tr(matrixᵀ R)) / c(matrix)`.

`matrix` is any real `(..., 3, 3)`. Zero gives the uniform distribution, and the mode is
`nearest_rotation(matrix)`. With proper singular values s, the turn about the first singular
axis has a variance of about 1 / (s₂ + s₃), and so on.
"""

from typing import NamedTuple

from quatjax._api.arguments import (
    FREE_QUATERNION,
    FREE_SCALAR,
    MATRIX,
    QUATERNION,
    Argument,
    ArrayLike,
    Shape,
    as_array,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, join_matrix, split, split_matrix
from quatjax._api.masking import masked, masks_itself
from quatjax._api.sampling import shape_and_dtype
from quatjax._api.weights import of_samples, second_moment
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector, each
from quatjax._geometry.so3.algebra import product
from quatjax._geometry.so3.matrices import (
    flattened,
    trace_form,
    trace_form_transposed,
    unflattened,
)
from quatjax._geometry.so3.singular import Frames, singular_frames
from quatjax._numerics.components import Matrix, epsilon, stop_gradient, total
from quatjax._numerics.lengths import unit
from quatjax._numerics.linalg import eliminated
from quatjax.distributions._bingham import (
    ENTRIES,
    as_form,
    as_matrix,
    form_with_moments,
    log_integral,
    moments,
    paired,
    products,
)
from quatjax.distributions._rejection import sample_in_eigenframe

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


class _Diagonalized(NamedTuple):
    """tr(Fᵀ R) = peak + pᵀ A p, where p is R within the frames, and A is the form."""

    frames: Frames
    peak: Array
    form: Vector


def _diagonalized(matrix: ArrayLike) -> _Diagonalized:
    """The frames are held still. The value is diagonal in them, but a change is not."""
    m = split_matrix(matrix)
    frames = singular_frames(m)
    entries = flattened(frames.matrix_within(m))
    held = stop_gradient(entries)
    s = held[0], held[4], held[8]
    # A sum below zero is rounding.
    gaps = each(xp.maximum, Vector(2 * (s[k - 1] + s[k - 2]) for k in range(3)), 0.0)
    change = trace_form(unflattened(entries - held), 0.0)
    diagonal, rest = as_form(change).cut(3)
    return _Diagonalized(
        frames, total(s) + change[0][0], (diagonal - gaps).followed_by(rest)
    )


@array_function("distributions.fisher.log_prob", q=QUATERNION, matrix=MATRIX)
@masks_itself  # in two parts, or a shared matrix would be diagonalised for each rotation
def log_prob(q: ArrayLike, matrix: ArrayLike) -> Array:
    """The log density `(...)` of `(..., 4)` rotations. Nothing cancels where it is sharp.

    Examples:
        >>> print(qj.distributions.fisher.log_prob(qj.identity(), np.diag([3, 2, 1])))
        3.5257
    """

    def of_matrix(matrix: Array) -> tuple[Vector, Vector, Vector, Array]:
        (left, right), _, form = _diagonalized(matrix)
        return left, right, form, log_integral(form)

    def exponent(q: Vector, left: Vector, right: Vector, form: Vector) -> Array:
        return paired(form, products(Frames(left, right).rotation_within(unit(q))))

    matrix = xp.asarray(matrix)
    *parameters, normalizer = xp.masked(of_matrix, [matrix], matrix.ndim - 2)
    result: Array = masked(exponent, split(q), *parameters) - normalizer
    return result


@array_function("distributions.fisher.log_normalizer", matrix=MATRIX)
def log_normalizer(matrix: ArrayLike) -> Array:
    """`ln c(matrix)`, `(...)`. It is smooth everywhere, and its gradient is `mean_matrix`.

    Examples:
        >>> print(qj.distributions.fisher.log_normalizer(np.diag([3, 2, 1])))
        2.4743
    """
    _, peak, form = _diagonalized(matrix)
    return peak + log_integral(form)


@array_function("distributions.fisher.mean_matrix", matrix=MATRIX)
def mean_matrix(matrix: ArrayLike) -> Array:
    """`E[R]`, `(..., 3, 3)`. It is no rotation: it shrinks to 0 as the spread grows.

    Examples:
        >>> print(qj.distributions.fisher.mean_matrix(np.diag([3, 2, 1])).diagonal())
        [0.7519 0.6977 0.667 ]
    """
    frames, _, form = _diagonalized(matrix)
    means = moments(form)
    within = trace_form_transposed(as_matrix(means, 1 - means.cut(3)[0].sum()))
    return join_matrix(frames.inverse().matrix_within(within))


@array_function("distributions.fisher.entropy", matrix=MATRIX)
def entropy(matrix: ArrayLike) -> Array:
    """`−E[log_prob]`, `(...)`: 0 for the uniform distribution, and less for any other.

    Examples:
        >>> print(qj.distributions.fisher.entropy(np.diag([3, 2, 1])))
        -1.8437
    """
    form = _diagonalized(matrix).form
    return log_integral(form) - paired(form, moments(form))


def _from_bingham(a: Matrix) -> Matrix:
    return tuple(row * 0.25 for row in trace_form_transposed(a))


@array_function("distributions.fisher.from_bingham", a=Argument((4, 4)))
def from_bingham(a: ArrayLike) -> Array:
    """The matrix `(..., 3, 3)` of the density `exp(qᵀ a q)`, for `a` over `w x y z`.

    `a` is `(..., 4, 4)`. Only its symmetric part counts, and its trace does not.

    Examples:
        >>> print(qj.distributions.fisher.from_bingham(np.diag([4, 0, 0, 0])).diagonal())
        [1. 1. 1.]
    """
    return join_matrix(_from_bingham(split_matrix(a)))


@array_function("distributions.fisher.to_bingham", matrix=MATRIX)
def to_bingham(matrix: ArrayLike) -> Array:
    """The symmetric `a`, `(..., 4, 4)` with trace 0, for which `qᵀ a q = tr(matrixᵀ R)`.

    Examples:
        >>> print(qj.distributions.fisher.to_bingham(np.eye(3)).diagonal())
        [ 3. -1. -1. -1.]
    """
    return join_matrix(trace_form(split_matrix(matrix), 0.0))


def _within(frames: Frames, samples: Vector) -> Vector:
    return Frames(*(q.map(lambda x: x[None]) for q in frames)).rotation_within(samples)


def _principal_frames(u: Vector, w: Array) -> Frames:
    """The eigenframe of the samples' second moment.

    Close samples leave their spread in the last digits of the mean matrix. So that gives
    the mode, and the axes come from the steps away from it.
    """
    first = singular_frames(trace_form_transposed(second_moment(u, u, w, 0)))
    steps = _within(first, u).v
    axes = singular_frames(second_moment(steps, steps, w, 0)).right
    return Frames(*(unit(product(q, axes)) for q in first))


@array_function("distributions.fisher.fit", q=FREE_QUATERNION, weights=FREE_SCALAR)
def fit(q: ArrayLike, weights: ArrayLike | None = None, *, axis: int = 0) -> Array:
    """The most likely matrix `(..., 3, 3)` for samples and weights as in `stats.mean`.

    It is NaN where the likelihood has no maximum, which is where the quaternions lie in
    three dimensions: fewer than four samples, or turns about one axis, for example. Its
    derivative comes from the optimality condition.

    Examples:
        >>> q = qj.from_rotvec(0.3 * np.r_[np.eye(3), -np.eye(3)])
        >>> print(qj.distributions.fisher.fit(q).diagonal().round(1))
        [16.9 16.9 16.9]
    """
    return of_samples("distributions.fisher.fit", _most_likely, q, weights, axis)


def _most_likely(u: Vector, w: Array) -> Array:
    frames = _principal_frames(*stop_gradient((u, w)))
    p = _within(frames, u)
    moment, eps = second_moment(p, p, w, 0), epsilon(w)
    # A pivot within the rounding of its own entry, or of the samples, is zero.
    held = stop_gradient(moment)
    pivots = eliminated(held, eps**3)[0]
    margins = Vector(32 * eps * held[k][k] + (8 * eps) ** 2 - pivots[k] for k in range(4))
    valid = xp.nan_unless(margins.max() < 0, pivots[0])
    form = form_with_moments(Vector(moment[i][j] for i, j in ENTRIES) * valid)
    within = _from_bingham(as_matrix(form, xp.zeros_like(valid)))
    return join_matrix(frames.inverse().matrix_within(within))


@array_function("distributions.fisher.sample", matrix=MATRIX)
def _frames_and_gaps(matrix: ArrayLike) -> tuple[Array, Array, Array]:
    (left, right), _, form = _diagonalized(xp.stop_gradient(xp.asarray(matrix)))
    return join(left), join(right), join(-form.cut(3)[0])


@array_function(
    "distributions.fisher.sample", p=QUATERNION, left=QUATERNION, right=QUATERNION
)
def _out_of_frames(p: ArrayLike, left: ArrayLike, right: ArrayLike) -> Array:
    frames = Frames(split(left), split(right))
    return join(unit(frames.inverse().rotation_within(split(p)), canonical=True))


def sample(key: Array, matrix: ArrayLike, shape: Shape = ()) -> Array:
    """Unit quaternions with `w ≥ 0`, `shape + batch + (4,)`. They carry no derivative.

    They are drawn by rejection. In PyTorch each round reads a flag back to the host.

    Examples:
        >>> qj.distributions.fisher.sample(jax.random.key(0), 9 * np.eye(3), (5,)).shape
        (5, 4)
    """
    name = "distributions.fisher.sample"
    full, dtype = shape_and_dtype(name, shape, matrix=(matrix, MATRIX))
    wide = xp.asarray(as_array(name, "matrix", matrix), xp.working_dtype(dtype))
    left, right, gaps = _frames_and_gaps(wide)
    return xp.astype(
        _out_of_frames(sample_in_eigenframe(key, gaps, full), left, right), dtype
    )
