"""Robust losses, as functions of a residual's squared length. `xp` is like NumPy."""

from typing import Any, Literal, TypeAlias

Loss: TypeAlias = Literal["huber", "cauchy", "truncated"] | None
LOSSES = (None, "huber", "cauchy", "truncated")


def robust(square: Any, loss: Loss, scale: Any, xp: Any) -> tuple[Any, Any]:
    """2ρ, which starts as `square` and grows more slowly past scale²; and its slope."""
    limit = scale * scale
    if loss == "cauchy":
        return limit * xp.log1p(square / limit), limit / (limit + square)
    one, far = xp.ones_like(square), square > limit
    if loss == "huber":
        length = xp.sqrt(xp.where(far, square, 1))
        value = xp.where(far, 2 * scale * length - limit, square)
        return value, xp.where(far, scale / length, one)
    if loss == "truncated":
        return xp.where(far, limit, square), xp.where(far, 0, one)
    return square, one


def weight_slope(square: Any, loss: Loss, scale: Any, xp: Any) -> Any:
    """The derivative of the slope that `robust` gives."""
    weight = robust(square, loss, scale, xp)[1]
    if loss == "cauchy":
        return -((weight / scale) ** 2)
    is_far = (square > scale * scale) & (loss == "huber")
    return xp.where(is_far, -0.5 * weight / xp.where(is_far, square, 1), 0)
