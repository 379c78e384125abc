"""What a check found, and how it reads."""

import dataclasses
import math
from collections.abc import Hashable, Sequence

_MOST_SHOWN = 6


@dataclasses.dataclass(frozen=True)
class Finding:
    """A failure or a note.

    `order` is 0 if it concerns no one order. `angle` is the input's turn in radians, if it
    has one. `sources` holds up to three `"file:line"` that cause a failure, the likeliest
    first, and `excerpts` has the operator and the text of each.
    """

    where: str
    cause: str
    mode: str = ""
    order: int = 0
    entry: str = ""
    expected: float | None = None
    got: float | None = None
    angle: float | None = dataclasses.field(
        default=None, kw_only=True, compare=False, repr=False
    )
    sources: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, compare=False)
    excerpts: tuple[str, ...] = dataclasses.field(
        default=(), kw_only=True, compare=False, repr=False
    )

    @property
    def error(self) -> float | None:
        """|got − expected|, if both are known."""
        return (
            None
            if self.got is None or self.expected is None
            else abs(self.got - self.expected)
        )

    def __str__(self) -> str:
        pairs = zip(self.sources, self.excerpts, strict=False)
        lines = "".join(f"\n    {source}: {excerpt}" for source, excerpt in pairs)
        if self.got is None:
            return f"at {self.where}: {self.cause}{lines}"
        expected = "a finite number" if self.expected is None else f"{self.expected:.9g}"
        size = (
            f": off by {self.error:.2g}" if self.error and math.isfinite(self.error) else ""
        )
        return (
            f"at {self.where}: {self.mode}, order {self.order}, {self.entry}\n"
            f"    expected {expected}, got {self.got:.9g}{size}{lines}\n"
            f"    likely cause: {self.cause}"
        )


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The largest error of one order at one input, relative to that order's size.

    `angle` is the input's turn in radians, if it has one. `error` is NaN where a
    derivative is not finite.
    """

    where: str
    angle: float | None
    order: int
    error: float


def _summary(findings: Sequence[Finding]) -> list[str]:
    """The first finding for each line, cause and order, and where else it was seen."""
    alike: dict[Hashable, list[Finding]] = {}
    for x in findings:
        main_cause = x.cause.partition("; ")[0]  # the rest varies with the input
        alike.setdefault((x.sources[:1], main_cause, x.order), []).append(x)
    lines = []
    for first, *others in list(alike.values())[:_MOST_SHOWN]:
        lines.append(f"  {first}")
        modes = dict.fromkeys(f.mode for f in others if f.mode != first.mode)
        places = list(dict.fromkeys(f.where for f in others if f.where != first.where))
        if modes:
            lines.append(f"    also in: {'; '.join(modes)}")
        sizes = [f.error for f in others if f.error and math.isfinite(f.error)]
        if max(sizes, default=0) > 1.5 * (first.error or 0):
            lines.append(f"    the largest is off by {max(sizes):.2g}")
        if places:
            more = f"; and {len(places) - 3} more" if len(places) > 3 else ""
            lines.append(f"    also at: {'; '.join(places[:3])}{more}")
    if len(alike) > _MOST_SHOWN:
        lines.append(f"  and {len(alike) - _MOST_SHOWN} more kinds")
    return lines


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """The result of a check. Print it to read it; it is true if it is `ok`.

    Attributes:
        failures: Derivatives that are wrong or not finite, or could not be compared, and
            inputs at which the function raised.
        notes: Kinks, branch cuts, poles, missing modes and rounded values, which are not
            faults.
        measurements: The error at each input and order.
    """

    failures: tuple[Finding, ...]
    notes: tuple[Finding, ...]
    measurements: tuple[Measurement, ...]

    @property
    def ok(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        inputs = len(
            {x.where for x in self.measurements} | {x.where for x in self.failures}
        )
        failed = len({x.where for x in self.failures})
        verdict = "ok at" if self.ok else f"FAILED at {failed} of"
        lines = [f"{verdict} {inputs} input{'s' * (inputs != 1)}", *_summary(self.failures)]
        if self.notes:
            lines += ["notes:", *_summary(self.notes)]
        return "\n".join(lines)
