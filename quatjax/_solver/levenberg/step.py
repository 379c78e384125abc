"""A damped step, its geodesic acceleration, and how well the model predicted it.

The velocity v solves (JᵀJ + λ D) v = −Jᵀ r. The acceleration a solves the same system for
the residual's second derivative along v (Transtrum and Sethna 2012).
"""

from quatjax._backends import Array
from quatjax._solver.levenberg.control_flow import Namespace

_MOST_BEND = 0.75  # of ‖a‖ over ‖v‖, as they give it


def predicted_reduction(velocity: Array, gradient: Array, added: Array) -> Array:
    """Of the cost, by the linear model. `added` is the diagonal λ D."""
    return 0.5 * (velocity * (added * velocity - gradient)).sum(-1)


def accelerated(
    velocity: Array, acceleration: Array, added: Array, xp: Namespace
) -> tuple[Array, Array]:
    """The step v + a / 2, and whether the path bends too much to be followed so far.

    Refusing such a step is what keeps a parameter off a plateau.
    """
    bend, length = ((added * x * x).sum(-1) for x in (acceleration, velocity))
    # A residual need not have a second derivative, as at a kink.
    has_one = ~xp.isnan(bend)
    step = velocity + xp.where(has_one[..., None], 0.5 * acceleration, 0)
    return step, bend > _MOST_BEND**2 * length


def gain_ratio(
    reduction: Array, predicted: Array, is_refused: Array, xp: Namespace
) -> Array:
    """The actual reduction over the predicted one. It is positive if the step is good."""
    is_usable = (predicted > 0) & ~is_refused & ~xp.isnan(reduction)
    return xp.where(is_usable, reduction / xp.where(is_usable, predicted, 1), -1)
