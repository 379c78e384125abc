"""Timing of PyTorch calls that must first give the same numbers."""

from timing import interleaved

TOLERANCE = 2e-3  # of a result's norm, for second derivatives in float32


def require_agreement(row, results):
    """Each contender's tuple of tensors must be the first's, to rounding."""
    first, *others = results
    for other in others:
        for ours, theirs in zip(first, other, strict=True):
            error = float((ours - theirs).norm() / ours.norm())
            if ours.shape != theirs.shape or not error < TOLERANCE:
                raise SystemExit(f"{row}: the contenders differ by {error:.2g}")


def milliseconds(row, calls, seconds):
    """The time of each call in a list."""
    require_agreement(row, [call() for call in calls])
    return [1e3 * x for x in interleaved(dict(enumerate(calls)), seconds).values()]
