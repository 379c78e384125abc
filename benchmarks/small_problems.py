"""Made-up problems for `fit` and `pnp`: views of points, and an arm with seven joints."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import quatjax

# Franka Emika's published figures for the Panda: modified Denavit-Hartenberg, and limits.
LENGTHS = 0, 0, 0, 0.0825, -0.0825, 0, 0.088
OFFSETS = 0.333, 0, 0.316, 0, 0.384, 0, 0.107
TWISTS = np.pi / 2 * np.array([0, -1, 1, 1, -1, 1, 1])
LOWER = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
UPPER = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])


class Views(NamedTuple):
    points: np.ndarray
    pixels: np.ndarray
    poses: np.ndarray


def views(rng, count, size, *, planar=False, noise=0.002, distance=(4, 8)):
    """Points in a cube of side 2, or in a plane through it, seen in any rotation."""
    points = rng.uniform(-1, 1, (count, size, 3)) * [1, 1, not planar]
    tilts, turns = (Rotation.from_quat(rng.normal(size=(count, 4))) for _ in range(2))
    points = points @ tilts.as_matrix()
    shifts = np.c_[rng.uniform(-0.3, 0.3, (count, 2)), np.ones(count)]
    shifts *= rng.uniform(*distance, (count, 1))
    seen = points @ turns.as_matrix().mT + shifts[:, None]
    pixels = seen[..., :2] / seen[..., 2:] + rng.normal(0, noise, (count, size, 2))
    return Views(points, pixels, np.c_[turns.as_quat(scalar_first=True), shifts])


def reprojection(pose, points, pixels, library=quatjax):
    seen = library.se3.apply(pose, points)
    return seen[..., :2] / seen[..., 2:] - pixels


def hand_of(angles, library=quatjax):
    """The pose of the arm's last link."""
    links = np.c_[np.cos(TWISTS / 2), np.sin(TWISTS / 2), np.zeros((7, 2)), LENGTHS]
    links = np.c_[links, -np.sin(TWISTS) * OFFSETS, np.cos(TWISTS) * OFFSETS]
    turns = library.se3.from_parts(library.from_axis_angle([0, 0, 1], angles), [0, 0, 0])
    local = library.se3.compose(links.tolist(), turns)
    return library.kinematics.forward(local, tuple(range(-1, 6)))[..., -1, :]


def hand_error(angles, target, library=quatjax):
    return library.se3.difference(target, hand_of(angles, library))
