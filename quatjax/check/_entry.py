"""The checker's entry points for JAX functions."""

from collections.abc import Callable
from typing import Any

from quatjax.check._hard_inputs import Kind
from quatjax.check._procedures import (
    against_matrix,
    at_given_input,
    at_hard_inputs,
    require_ok,
)
from quatjax.check._report import Report


def _subject(*args: Any, **kwargs: Any) -> Any:
    # `quatjax.torch.check` shares this package, and must not load JAX.
    from quatjax.check._jax_subject import JaxSubject

    return JaxSubject(*args, **kwargs)


def gradients(
    f: Callable[..., Any],
    *args: Any,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    progress: bool = False,
) -> Report:
    """Check the forward and reverse derivatives of `f` at `args`, to `order` 1 or 2.

    Arguments and results may be any pytrees. All float arguments are varied; a
    `Rotation`, `Pose`, `PlanarPose` or `Similarity` moves along its group. A float32 input
    is checked in float64, and then for gross errors in float32. A failure names the lines
    that cause it. JAX's settings are left as they were.

    An entry may be off by `atol + rtol * abs(expected)` more than by default. With
    `progress`, a line for each stage goes to standard error.

    Examples:
        >>> qj.check.gradients(qj.from_rotvec, jnp.zeros(3))
        ok at 1 input
    """
    return at_given_input(
        lambda: _subject("check.gradients", f, args), order, atol, rtol, progress
    )


def assert_gradients(
    f: Callable[..., Any],
    *args: Any,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    progress: bool = False,
) -> None:
    """`gradients` for test suites: it raises an `AssertionError` that holds the report.

    Examples:
        >>> qj.check.assert_gradients(jnp.tanh, 0.5)
    """
    __tracebackhide__ = True
    require_ok(gradients(f, *args, order=order, atol=atol, rtol=rtol, progress=progress))


def sweep(
    f: Callable[[Any], Any],
    kind: Kind,
    *,
    order: int = 2,
    atol: float = 0.0,
    rtol: float = 0.0,
    batched: bool = False,
    progress: bool = False,
) -> Report:
    """Check `f`, a function of one plain array, on the hard inputs of a kind.

    `kind` is `"quaternion"` (`w x y z`), `"rotvec"`, `"matrix"`, `"twist"`, `"pose"`,
    `"planar_twist"`, `"planar_pose"`, `"similarity_twist"` or `"similarity"`. The inputs
    are zero, every decade of small angles and of small changes of scale, both signs, half
    turns, gimbal lock, equal singular values, and small turns with large translations. A
    true kink, branch cut or pole is a note; a wrong derivative, or one that is not finite,
    is a failure, and so is an input at which `f` raises.

    `atol` and `rtol` are as for `gradients`. With `batched`, `f` gets each input with a
    leading axis of length 1. With `progress`, a line for each input goes to standard error.

    Examples:
        >>> qj.check.sweep(jnp.linalg.norm, "rotvec", order=1).failures[0].where
        'zero rotation'
    """
    return at_hard_inputs(
        lambda g, x: _subject("check.sweep", g, [x]),
        f,
        kind,
        order,
        atol,
        rtol,
        batched,
        progress,
    )


def jacobian(
    f: Callable[..., Any],
    jacobian: Callable[..., Any],
    *args: Any,
    atol: float = 0.0,
    rtol: float = 0.0,
) -> Report:
    """Check `jacobian(*args)`, written by hand, against the truth about `f(*args)`.

    It is the `(outputs, inputs)` matrix in the first argument. A marker such as `Pose`,
    going in or out, counts in the steps of `retract`: body frame, full radians. `atol` and
    `rtol` are as for `gradients`.

    Examples:
        >>> turn = lambda v: qj.Rotation(qj.from_rotvec(v))
        >>> qj.check.jacobian(turn, qj.rotvec_jacobian, jnp.array([0.1, 0.2, 0.3]))
        ok at 1 input
    """
    if not args:
        raise TypeError(
            "check.jacobian: `args` must hold the argument to differentiate in, got none"
        )
    subject = _subject(
        "check.jacobian", lambda x: f(x, *args[1:]), args[:1], steps_out=True
    )
    matrix = subject.evaluate(lambda x: jacobian(x, *args[1:]))
    return against_matrix(subject, jacobian, matrix, atol, rtol)
