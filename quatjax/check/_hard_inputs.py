"""The inputs at which rotation code breaks. SciPy makes them, not the code under test."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.spatial.transform import Rotation

from quatjax._api.arguments import require_option
from quatjax._api.host import Floats

Kind: TypeAlias = Literal[
    "quaternion",
    "rotvec",
    "matrix",
    "twist",
    "pose",
    "planar_twist",
    "planar_pose",
    "similarity_twist",
    "similarity",
]

_AXIS = np.array([2.0, -3.0, 6.0]) / 7
_SHIFT = np.array([1.0, -0.7, 0.4])
# Each is a little off its decade, to be on one side of a threshold and not on it.
_SMALL = [
    1e-30,
    1e-20,
    *(1.1 * 10.0**k for k in range(-16, 0)),
    *(4 * 10.0**k for k in range(-9, 0)),
]


class HardInput(NamedTuple):
    value: Floats
    where: str
    angle: float | None


def _rotvecs(to_full_turn: bool) -> Iterator[HardInput]:
    yield HardInput(np.zeros(3), "zero rotation", 0.0)
    for angle in [*sorted(_SMALL), 1.0, 2.0, 2.8]:
        yield HardInput(angle * _AXIS, f"a turn of {angle:.2g} rad", angle)
    for angle in (1e-8, 1e-4, 1.0):
        yield HardInput(-angle * np.eye(3)[2], f"a turn of {angle:g} rad about -z", angle)
    for gap in (1e-2, 1e-4, 1e-6):
        yield HardInput(
            (math.pi - gap) * _AXIS, f"{gap:g} rad short of a half turn", math.pi - gap
        )
    for name, axis in zip(("x", "y", "z", "a skew axis"), (*np.eye(3), _AXIS), strict=True):
        yield HardInput(math.pi * axis, f"a half turn about {name}", math.pi)
        yield HardInput(math.pi / 2 * axis, f"a quarter turn about {name}", math.pi / 2)
    for seq in ("xyz", "zyx", "zxy", "yzx"):
        for pitch in (90, -90):
            v = Rotation.from_euler(seq, [17, pitch, 6], degrees=True).as_rotvec()
            yield HardInput(
                v, f"gimbal lock of {seq} at {pitch}°", float(np.linalg.norm(v))
            )
    for angle in (4.0, 2 * math.pi) * to_full_turn:
        yield HardInput(angle * _AXIS, f"a turn of {angle:.3g} rad", angle)


def _quaternions(both_signs: bool) -> Iterator[HardInput]:
    for v, where, angle in _rotvecs(to_full_turn=False):
        q = Rotation.from_rotvec(v).as_quat(scalar_first=True)
        if angle == math.pi:
            q[0] = 0
        yield HardInput(q, where, angle)
        if both_signs:
            yield HardInput(-q, f"{where}, negated", angle)


def _matrices() -> Iterator[HardInput]:
    for q, where, angle in _quaternions(both_signs=False):
        yield HardInput(Rotation.from_quat(q, scalar_first=True).as_matrix(), where, angle)
    left, right = Rotation.from_rotvec([[0.3, -1.1, 0.5], [0.9, 0.2, -0.4]]).as_matrix()
    for values in (
        (3, 2, 1),
        (2, 2, 2),
        (2, 1, 1),
        (2, 2, 1),
        (2, 1, 0),
        (3, 2, -1),
        (2, 1, -1),
    ):
        yield HardInput(np.diag(values).astype(float), f"diag{values}", None)
        yield HardInput(left @ np.diag(values) @ right, f"singular values {values}", None)
    yield HardInput(np.zeros((3, 3)), "the zero matrix", None)


def _angles(to_full_turn: bool) -> Iterator[HardInput]:
    yield HardInput(np.zeros(1), "zero rotation", 0.0)
    sizes = [
        *sorted([*_SMALL, 1e-8, 1e-4]),
        1.0,
        2.0,
        2.8,
        *(4.0, 2 * math.pi) * to_full_turn,
    ]
    named = {size: f"a turn of {size:.3g} rad" for size in sizes}
    named |= {
        math.pi - gap: f"{gap:g} rad short of a half turn" for gap in (1e-2, 1e-4, 1e-6)
    }
    named |= {math.pi / 2: "a quarter turn", math.pi: "a half turn"}
    for size, where in named.items():
        yield HardInput(np.array([size]), where, size)
        yield HardInput(np.array([-size]), f"{where}, clockwise", size)


def _points_on_the_circle() -> Iterator[HardInput]:
    for (turn,), where, angle in _angles(to_full_turn=False):
        z = np.array([math.cos(turn), math.sin(turn)])
        is_exact = angle in (math.pi / 2, math.pi)  # rounding keeps the sign of a zero
        yield HardInput(z.round() if is_exact else z, where, angle)


def _motions(
    turns: Iterable[HardInput], *, shift_first: bool, dimensions: int = 3
) -> Iterator[HardInput]:
    for turn, where, angle in turns:
        shifts = {"": 1.0}
        if angle in (0.0, 1e-8, 1e-4):
            shifts |= {", no translation": 0.0, ", large translation": 1e3}
        for label, size in shifts.items():
            shift = size * _SHIFT[:dimensions]
            parts = (shift, turn) if shift_first else (turn, shift)
            yield HardInput(np.concatenate(parts), where + label, angle)


def _similarities(as_twists: bool) -> Iterator[HardInput]:
    """Code for these branches on the angle and on σ apart, so either or both are small."""

    def scaled(turns: Iterable[HardInput], sigma: float) -> Iterator[HardInput]:
        label = f", log scale {sigma:.2g}" if sigma else ""
        for motion, where, angle in _motions(turns, shift_first=as_twists):
            last = sigma if as_twists else math.exp(sigma)
            yield HardInput(np.append(motion, last), where + label, angle)

    def turn(angle: float) -> HardInput:
        v = angle * _AXIS
        value = v if as_twists else Rotation.from_rotvec(v).as_quat(scalar_first=True)
        return HardInput(
            value, f"a turn of {angle:.2g} rad" if angle else "zero rotation", angle
        )

    for sigma in (0, 0.3):
        yield from scaled(_rotvecs(True) if as_twists else _quaternions(not sigma), sigma)
    for k, size in enumerate([*sorted(_SMALL), 1.5, 2.0, 4.5, 5.0]):
        angles = 0.0, 1.0, min(0.7 * size, 3.0)
        yield from scaled(map(turn, angles), size * (-1) ** k)


_MAKERS: dict[Kind, Callable[[], Iterator[HardInput]]] = {
    "quaternion": lambda: _quaternions(True),
    "rotvec": lambda: _rotvecs(True),
    "matrix": _matrices,
    "twist": lambda: _motions(_rotvecs(True), shift_first=True),
    "pose": lambda: _motions(_quaternions(True), shift_first=False),
    "planar_twist": lambda: _motions(_angles(True), shift_first=True, dimensions=2),
    "planar_pose": lambda: _motions(
        _points_on_the_circle(), shift_first=False, dimensions=2
    ),
    "similarity_twist": lambda: _similarities(as_twists=True),
    "similarity": lambda: _similarities(as_twists=False),
}


def hard_inputs(function: str, kind: Kind) -> Iterator[HardInput]:
    require_option(function, "kind", kind, _MAKERS)
    return _MAKERS[kind]()
