"""Time quatjax.torch beside RoMa, interleaved in one run. Ratios are RoMa's over ours."""

import argparse
import dataclasses

import torch

import single_maps
import transformations
import whole_steps
from timing import machine

SECTIONS = {
    section.__name__: section
    for section in (
        single_maps.first_calls,
        single_maps.eager,
        single_maps.compiled_roma,
        single_maps.plain,
        single_maps.operators,
        single_maps.compiled,
        single_maps.wrapped,
        whole_steps.losses,
        whole_steps.fused_losses,
        whole_steps.first_losses,
        whole_steps.compiled_losses,
        whole_steps.plain_frames,
        transformations.derivatives,
        transformations.fused_derivatives,
        transformations.sets,
    )
}


@dataclasses.dataclass
class Options:
    rows: list[str] | None
    seconds: float

    def chosen(self, rows):
        """The entries of a dict whose names hold any of the words after `--rows`."""
        found = {
            name: row
            for name, row in rows.items()
            if not self.rows or any(word in name for word in self.rows)
        }
        if not found:
            raise SystemExit(f"No such row. This section has: {'; '.join(rows)}")
        return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default"
    )
    parser.add_argument("--rows", nargs="+", help="parts of the names of the rows to run")
    parser.add_argument("--seconds", type=float, default=1.0, help="for each figure")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"{machine()}, PyTorch {torch.__version__}\n")
    for name in given.sections or SECTIONS:
        print(f"## {name}\n\n{SECTIONS[name].__doc__}\n")
        SECTIONS[name](Options(given.rows, given.seconds))


if __name__ == "__main__":
    main()
