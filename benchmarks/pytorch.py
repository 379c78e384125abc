"""Time quatjax.torch beside RoMa, interleaved in one run. Ratios are RoMa's over ours."""

import argparse
import dataclasses

import torch

import devices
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
ONLY_ON_A_GPU = {"streams_and_graphs": whole_steps.streams_and_graphs}
DEFAULT_ON_A_GPU = (
    "first_calls",
    "eager",
    "fused_losses",
    "streams_and_graphs",
    "first_losses",
)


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
        "sections",
        nargs="*",
        help=f"of {', '.join(SECTIONS)}; all by default. On a GPU the default is "
        + ", ".join(DEFAULT_ON_A_GPU),
    )
    parser.add_argument("--rows", nargs="+", help="parts of the names of the rows to run")
    parser.add_argument("--seconds", type=float, default=1.0, help="for each figure")
    devices.add_option(parser)
    given = parser.parse_args()
    devices.use(given.device)
    sections = SECTIONS | ONLY_ON_A_GPU if devices.is_gpu() else SECTIONS
    if unknown := set(given.sections) - set(sections):
        parser.error(f"no such section for {given.device}: {', '.join(unknown)}")
    print(f"{machine()}, PyTorch {torch.__version__}\n")
    for name in given.sections or (DEFAULT_ON_A_GPU if devices.is_gpu() else SECTIONS):
        print(f"## {name}\n\n{sections[name].__doc__}\n")
        sections[name](Options(given.rows, given.seconds))


if __name__ == "__main__":
    main()
